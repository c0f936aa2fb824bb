"""Plasma and cyclotron oscillations as implicit terms, so that the step need not resolve them."""
