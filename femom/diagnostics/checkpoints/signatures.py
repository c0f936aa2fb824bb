"""A few numbers that stand for a profile: the same on any number of ranks, and however its formula is arranged."""

import math
import warnings
import zlib
from collections.abc import Sequence
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.errors import InputError
from femom.fem.cell_data import CellData
from femom.fem.domain import POINTS_PER_CHUNK, Domain
from femom.physics.units import Scales
from femom.symbolic.expression import Expression, Scalar, evaluate, free_symbols, in_order, is_number
from femom.symbolic.external import calls
from femom.symbolic.functions import apply
from femom.symbolic.tracing import MOMENTUM, POSITION

TOLERANCE = 1e-10
TIMES = (0.3719, 2.9131, 41.277, 0.0113)  # in the solver's units
SPEEDS = (1.3e-3, 0.61, 1.7e-6, 1.1e-29)  # over c; a law's own momentum may have any scale
TIME_SAMPLES = 8192  # of a Python function of time, in each span
NEVER_FLAT = ("symbol", "add", "subtract", "multiply", "negate", "sin", "cos")


def _scattered(numbers: Array) -> Array:
    """Return a number between 0 and 1 for each whole number, with no pattern among them."""
    mixed = numbers.astype(np.uint64) + np.uint64(1)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(factor)
    return mixed / 2.0**64


def _orbits(corners: Array, is_square: bool, least: int) -> Array:
    """Return [orbit, point, axis]: points that no reordering of the corners moves, and that lie on no likely jump."""
    size = 8 if is_square else math.factorial(len(corners))
    count = -(-least // size) if len(corners) > 1 else 1
    weights = 0.02 + _scattered(np.arange(count * len(corners))).reshape(count, -1) ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    if is_square:
        a, b = weights[:, 0], weights[:, 1]
        pairs = [pair for x in (a, 1 - a) for y in (b, 1 - b) for pair in ((x, y), (y, x))]
        return np.transpose(pairs, (2, 0, 1))
    return weights[:, list(permutations(range(len(corners))))] @ corners


def _wave(value: Scalar, name: str) -> Scalar:
    """Return a function between 1 and 3, one for each name, that feels a relative change of a value of any size."""
    phase = zlib.crc32(name.encode()) / 2**29
    return 2 + apply("sin", apply("log", value * value + 1e-290) * 0.35 + apply("less", value, 0.0) + phase)


def _without_flats(expression: Scalar) -> Scalar:
    """Replace each function of time or momentum that could hide a pulse, and each table, by one that hides nothing.

    The result has other values, but any sample of them changes with the time, the width or the height of a pulse.
    """
    new: dict[Expression, Scalar] = {}
    varying: set[Expression] = set()
    for node in in_order([expression]):
        name, operands = node.operation, [new.get(operand, operand) for operand in node.operands]
        if varying.intersection(node.operands) or (name == "symbol" and node not in POSITION):
            varying.add(node)
        if name == "call" and hasattr(operands[0], "fingerprint"):
            name = str(operands.pop(0).fingerprint)
        elif name in (*NEVER_FLAT, "call") or node not in varying:
            evaluate([node], {}, new)
            continue
        if name == "where":
            new[node] = operands[0] * operands[1] + (1 - operands[0]) * operands[2]
        elif name == "less":  # a < b stays 1 − (b < a)
            gap = operands[1] - operands[0]
            new[node] = 0.5 + (apply("less", 0.0, gap) - 0.5) * _wave(abs(gap), name) * 0.3
        elif name in ("maximum", "minimum"):
            new[node] = (operands[0] + operands[1]) * _wave(abs(operands[0] - operands[1]), name)
        else:
            new[node] = math.prod(_wave(operand, f"{name} {k}") for k, operand in enumerate(operands))
    return new[expression]


def same_sums(first: Sequence[Any], second: Sequence[Any]) -> bool:
    """Compare two signatures. A sample that one of the functions could not give is passed over."""
    return len(first) == len(second) and all(
        max(abs(x - y) for x, y in zip(a, b)) <= TOLERANCE * max(a[0], b[0]) for a, b in zip(first, second) if a and b
    )


class Signer:
    """Its methods are collective. Python functions of time are sampled up to `horizon`, and ten times as far."""

    def __init__(self, domain: Domain, scales: Scales, horizon: float) -> None:
        self._domain, self._scales, self._horizon = domain, scales, horizon / scales.time

    @cached_property
    def _inside(self) -> Array:
        reference = self._domain.reference
        return _orbits(reference.vertices, reference.cell_type == "quadrilateral", max(2 * reference.size, 24))

    def _regions(self, marker: int | None) -> list[tuple[Array, Array]]:
        domain, reference = self._domain, self._domain.reference
        if marker is None:
            return [(self._inside, np.arange(domain.cell_count))]
        return [
            (_orbits(reference.facet_corners(facet), False, 12), np.flatnonzero(markers == marker))
            for facet, markers in enumerate(np.maximum(domain.mesh.facet_markers, domain.mesh.interior_facet_markers).T)
        ]

    def __call__(self, expression: Scalar, marker: int | None = None, mass: float = 1.0) -> Any:
        """Return a number as it is, and else sums over the cells, or over the facets with a marker.

        `expression` is in the user's units. `mass` gives its momenta a scale.
        """
        (expression,) = self._scales.to_solver([expression])
        return float(expression) if is_number(expression) else self.of_scaled(expression, marker, mass)

    def of_scaled(self, given: Scalar, marker: int | None = None, mass: float = 1.0) -> dict[str, Any]:
        regions, expression = self._regions(marker), _without_flats(given)
        if any("t" in free_symbols([node]) for node in calls([expression])):
            places = self._domain.total(sum(len(orbits) * len(cells) for orbits, cells in regions))
            rounds = -(-TIME_SAMPLES // max(places, 1))
            # The points of an orbit share a time, since their order depends on the ranks.
            regions = [(np.tile(orbits, (rounds, 1, 1)), cells) for orbits, cells in regions]
            spans = [(0.0, self._horizon), (self._horizon, 10 * self._horizon)]
            samples = [(span, SPEEDS[0]) for span in spans]
        else:
            samples = [((time, time), speed) for time, speed in zip(TIMES, SPEEDS)]
            samples = samples if free_symbols([expression]) - set("xyz") else samples[:1]
        momentum = mass * self._scales.speed
        sums = [self._sums(expression, regions, span, speed * momentum) for span, speed in samples]
        if marker is not None and calls([expression], CellData):  # data that vanishes on a wall is round-off there
            inside = self.of_scaled(given, None, mass)["sums"]
            sums = [[max(own[0], other[0]), *own[1:]] if own and other else own for own, other in zip(sums, inside)]
        return {"sums": sums}

    def _sums(self, expression: Scalar, regions: Any, span: tuple[float, float], momentum: float) -> list[float] | None:
        """Return the norm of the values, and weighted sums of them. Or None, if a function has no fixed values."""
        sums = np.zeros(4)
        try:
            for orbits, cells in regions:
                if calls([expression]):
                    first, again = (self._share(expression, orbits[:4], cells[:4], span, momentum) for _ in range(2))
                    sums += 0 if np.allclose(first, again, rtol=1e-13, atol=0) else np.nan  # it is random
                step = max(POINTS_PER_CHUNK // orbits[..., 0].size, 1)
                for start in range(0, len(cells), step):
                    sums += self._share(expression, orbits, cells[start : start + step], span, momentum)
        except InputError:
            sums[:] = np.nan
        sums = self._domain.total(sums)
        return None if np.isnan(sums[0]) else [math.sqrt(sums[0]), *sums[1:].tolist()]

    def _share(self, expression: Scalar, orbits: Array, cells: Array, span: Any, momentum: float) -> Array:
        domain, mesh, (count, size) = self._domain, self._domain.mesh, orbits.shape[:2]
        points, lower = orbits.reshape(-1, domain.dimension), mesh.lower / mesh.length_unit
        # Round-off differs with the ranks, and is all that there is of a formula that vanishes on a wall.
        positions = (domain.positions(points, cells) * 2**30).round() / 2**30
        places = (mesh.cell_ids[cells, None].astype(np.int64) * count + np.arange(count)).repeat(size, axis=1)
        times = span[0] + (span[1] - span[0]) * (places * 0.6180339887498949 % 1)
        symbols = {each.operands[0]: np.float64(momentum * share) for each, share in zip(MOMENTUM, (1, -0.73, 0.47))}
        for name in free_symbols([expression]) - {*"xyzt", *symbols}:  # the local state, in a rate
            symbols[name] = np.float64(1 + zlib.crc32(name.encode()) / 2**32)
        symbols |= dict(zip("xyz", np.moveaxis(positions.clip(lower, mesh.upper / mesh.length_unit), -1, 0)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = domain.evaluate([expression], points, cells, times, symbols)[..., 0]
        values = np.nan_to_num(values, posinf=0, neginf=0).clip(-1e140, 1e140)
        weights = [_scattered(3 * places + k) - 0.5 for k in range(3)]
        weights[2] = weights[2] * np.sin((positions - lower) @ np.array([7.1, 5.3, 3.7])[: domain.dimension])
        return np.array([(values * each).sum() for each in (values, *weights)])
