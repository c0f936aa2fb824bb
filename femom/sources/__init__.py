"""Sources that create species."""
