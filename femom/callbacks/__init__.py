"""All that happens between steps. Each module is one callback, and knows nothing of the others."""
