"""Checks that a mesh can be the cross-section of a body of revolution."""

import numpy as np

from femom.errors import InputError

ON_AXIS = 1e-9  # of the mesh's extent: a radius below this is round-off


def radial_axis(axis: object, lower: np.ndarray, upper: np.ndarray, periods: np.ndarray) -> int:
    """Return the mesh's axis that is the radius, given the axis of revolution and the mesh's extent and periods."""
    if not isinstance(axis, str) or axis.strip().lower() not in ("x", "y"):
        raise InputError(f'axisymmetric must name the axis of revolution, "x" or "y", and not {axis!r}.')
    radial = int(axis.strip().lower() == "x")
    name = "xy"[radial]
    if len(lower) == 3:
        raise InputError("a 3D mesh cannot be axisymmetric. Mesh a cut through the body, from its axis outwards.")
    if radial >= len(lower):
        raise InputError('a 1D mesh lies along x, which must then be the radius. Set axisymmetric = "y".')
    if lower[radial] < -ON_AXIS * (upper - lower).max():
        raise InputError(
            f"the mesh {'crosses' if upper[radial] > 0 else 'lies on the wrong side of'} the axis of revolution: the "
            f"radius {name} goes down to {lower[radial]:.4g}. Mesh only the side with {name} ≥ 0."
        )
    if np.any(abs(periods[:, radial]) > ON_AXIS * (upper - lower).max()):
        raise InputError(f"an axisymmetric mesh cannot be periodic in its radius, {name}. Make those sides walls.")
    return radial
