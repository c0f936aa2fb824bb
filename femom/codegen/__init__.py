"""A DG weak form, given point by point, and the two ways to evaluate it: UFL assembly and generated C."""
