"""The command line."""

from femom.cli.main import start

__all__ = ["start"]
