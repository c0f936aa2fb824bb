"""Particle species: storage, loading, walls, and the kernel that couples them to the fields."""
