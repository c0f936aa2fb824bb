"""Stored formats, reading them back, and pictures. Nothing here knows the solver."""
