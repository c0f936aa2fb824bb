"""Fluid closures."""
