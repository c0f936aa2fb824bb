"""Collisions of fluids and particles: explicit while they are slow, and solved point by point once they are stiff."""
