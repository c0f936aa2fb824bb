"""Fluid species: a closure, discretised with discontinuous elements."""
