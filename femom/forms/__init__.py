"""Every equation as UFL, one small function for each term."""
