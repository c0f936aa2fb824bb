"""Checkpoints, and the check that a run resumes with the physics that wrote them."""

from femom.diagnostics.checkpoints.callback import Checkpoints

__all__ = ["Checkpoints"]
