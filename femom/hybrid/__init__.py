"""Fluids that hand their mass to particles where they are about to fail."""
