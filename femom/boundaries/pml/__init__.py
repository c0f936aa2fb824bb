"""Perfectly matched layers: where they lie, their terms, and what is unsafe in them."""
