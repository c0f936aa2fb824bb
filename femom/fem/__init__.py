"""Firedrake's meshes, spaces and halos, seen as arrays over cells."""
