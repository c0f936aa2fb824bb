"""Convergence studies and dispersion relations."""
