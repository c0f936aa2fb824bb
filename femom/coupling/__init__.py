"""What fields and species share: the context of a simulation, and the interfaces by which they meet."""
