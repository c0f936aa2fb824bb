"""Linear stability of the hierarchy: its roots, a forecast from them, and a monitor for the run."""
