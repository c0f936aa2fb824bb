"""The command line."""

from femom.cli.main import main

__all__ = ["main"]
