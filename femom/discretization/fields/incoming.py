"""The wave that enters through a side, and whether it can."""

import numpy as np

from femom.discretization.sides import Side
from femom.errors import InputError
from femom.fem.domain import Domain
from femom.fem.points import Points
from femom.parallel import warn
from femom.physics.units import Scales
from femom.physics.walls.fields import tangential
from femom.problem.laser import laser_amplitude
from femom.symbolic.expression import Scalar, evaluate, is_zero
from femom.symbolic.external import calls
from femom.symbolic.functions import dot, padded
from femom.symbolic.variables import normal

TIMES = np.geomspace(1e-3, 1e2, 24)  # in crossings of the mesh; data may not reach so far


def flat_normal(points: Points) -> list[float]:
    """Return the normal of a boundary that is flat, or else zero. Collective."""
    components = normal(points.domain.dimension)
    most, least = points.largest([*components, *(-each for each in components)]).reshape(2, -1) * [[1], [-1]]
    return padded(np.round(most, 12).tolist() if np.allclose(most, least, rtol=0, atol=1e-6) else [])


def incoming_wave(side: Side, domain: Domain, scales: Scales) -> list[Scalar]:
    """Return its electric field in the solver's units. Collective."""
    conditions, label, points = side.conditions, f"boundaries.{side.key}", Points(domain, side.markers)
    if conditions.laser is None and conditions.incoming is None:
        return [0, 0, 0]
    wave = scales.to_solver(conditions.incoming_wave(scales.units, flat_normal(points)), scales.electric)
    if laser := conditions.laser:
        _check_polarization(f"{label}.laser", points, laser["polarization"], [0.0])
        intensity = dot(wave, wave) / (laser_amplitude(laser, scales.units) / scales.electric) ** 2
        if (peak := points.largest([intensity], laser["peak_time"] / scales.time)[0]) < 0.01:
            warn(
                f"{label}.laser reaches only {peak**0.5:.2g} of its amplitude on that boundary. Put its centre on the "
                "boundary, or refine the mesh until it resolves the waist."
            )
    given = scales.to_solver(conditions.incoming or [0], scales.electric)
    if not all(map(is_zero, given)):
        _check_polarization(f"{label}.incoming", points, given, [0.0] if calls(given) else TIMES.tolist())
    return wave


def _check_polarization(label: str, points: Points, field: list[Scalar], times: list[float]) -> None:
    direction = normal(points.domain.dimension)
    across, along = tangential(field, direction), dot(field, direction)
    squares = [each for time in times for each in evaluate([dot(across, across), along**2], {"t": np.float64(time)})]
    entering, lost = points.largest(squares).reshape(-1, 2).max(axis=0)
    if lost > 0 and entering < 1e-20 * lost and not calls(field):
        raise InputError(
            f"{label} is polarised along the normal of its boundary, but a wave cannot be polarised along its path. "
            "Turn its electric field into the plane of the boundary."
        )
    if lost > 0.05 * (entering + lost) > 0:
        warn(
            f"up to {lost / (entering + lost):.0%} of the intensity of {label} is polarised along the normal of its "
            "boundary, and cannot enter. Turn its electric field into the plane of the boundary."
        )
