"""Walls for waves and particles: absorbing walls, ports, matched layers and surface charge."""
