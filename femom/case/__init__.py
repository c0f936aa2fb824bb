"""A case file becomes the same checked objects that a script would make."""

from femom.case.case import Case, load_case

__all__ = ["Case", "load_case"]
