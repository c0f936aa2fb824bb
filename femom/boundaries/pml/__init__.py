"""Perfectly matched layers: their terms, and what is unsafe in them."""
