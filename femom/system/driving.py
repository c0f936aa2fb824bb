"""How fast the given functions of time change, which the step must follow.

Sampling would miss a source that is brief or small. So interval arithmetic first finds the quadrature points where
each function can be large, and then the times that may hide a peak, which are sampled more finely.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from femom.arrays import Array
from femom.fem.domain import Domain
from femom.fem.points import Points
from femom.symbolic.calculus import derivative
from femom.symbolic.dependence import ON_POSITION, ON_TIME, dependence, largest_parts, summands
from femom.symbolic.expression import Expression, Scalar, evaluate, free_symbols, is_number, symbols
from femom.symbolic.external import calls
from femom.symbolic.functions import apply, dot, sqrt
from femom.symbolic.guards import lenient
from femom.symbolic.intervals import Interval, enclosed
from femom.symbolic.tracing import POSITION, TIME, noise
from femom.symbolic.variables import bind
from femom.system.drivers import Driver
from femom.system.jumps import Jumps

NEGLIGIBLE = 1e-8  # below this share of the fields or of the other sources, a source counts less and less
DOUBLING = 0.5 ** np.arange(34)[::-1]  # the lengths of the windows
SHORTEST = 4e-10  # window, over the time: floats can hardly tell the steps of a shorter one apart
POINTS = 24
FRACTIONS = np.sort(np.arange(1, 12) * 0.6180339887 % 1)  # never in step with a period
REFINEMENTS, MOST_REFINED = 10, 48


def _smoothed(value: Scalar, domain: Domain) -> Scalar:
    """Spread each moving edge over a cell, as the mesh does, so that it has a slope in time."""
    width = domain.total(domain.cell_widths.sum()) / domain.mesh.cell_count
    replaced: dict[Expression, Scalar] = {}
    for node, kind in dependence([value]).items():
        if node.operation == "less" and kind == ON_TIME | ON_POSITION:
            (gap,) = evaluate([node.operands[1] - node.operands[0]], {}, replaced)
            slopes = [derivative([gap], x)[0] for x in POSITION[: domain.dimension]]
            replaced[node] = 0.5 + 0.5 * apply("tanh", gap / sqrt(dot(slopes, slopes) * width**2 + 1e-60))
    return evaluate([value], {}, replaced)[0]


class _Term:
    """A summand of a driver and its slope in time, as functions of time and of its parts that vary only in space.

    Its methods are collective.
    """

    def __init__(self, driver: Driver, value: Expression, points: Points) -> None:
        self.driver, self._points = driver, points
        value = _smoothed(lenient([value])[0], points.domain)
        both = [value, *derivative([value], TIME)]
        self._parts = largest_parts(both, ON_POSITION)
        mesh = points.domain.mesh
        across = [each * float(mesh.length_unit / max(mesh.upper - mesh.lower)) for each in POSITION]
        (self._noise,) = evaluate([noise(mesh.dimension, 41)], dict(zip("xyz", across)))
        self.is_local = bool(self._parts or driver.markers)
        self._names = symbols("part", len(self._parts))
        self._both = evaluate(both, {}, dict(zip(self._parts, self._names)))

    def _at(self, parts: Array, times: Scalar) -> list[Scalar]:
        return evaluate(self._both, {"t": times, **bind(self._names, parts.T[..., None])})

    def strongest(self, start: float, stop: float) -> Array:
        """Return the parts' values [point, part] where the term or its slope may be largest."""
        if not self._parts:
            return np.zeros((1, 0))

        def best(rows: Array) -> Array:
            return rows[np.unique([np.argsort(-rows[:, k], kind="stable")[: POINTS // 2] for k in (0, 1)])]

        rows = [np.zeros((0, 2 + len(self._parts)))]
        for values in self._points.chunks([*self._parts, self._noise]):
            bounds = self._at(values[:, :-1], Interval(np.float64(start), np.float64(stop)))
            # A little noise spreads the choice among equal points, in the same way in any units and on any ranks.
            scores = [np.nan_to_num(enclosed(bound).size, nan=1e300, posinf=1e300) for bound in bounds]
            rows.append(best(np.hstack([*(score * (1 + 0.01 * values[:, -1:]) for score in scores), values[:, :-1]])))
        return best(np.vstack(self._points.domain.comm.allgather(np.vstack(rows))))[:, 2:]

    def vanishes(self) -> bool:
        """Whether it is zero at every point for all time."""
        return not np.any(enclosed(self._at(self.strongest(0, 1e30), Interval(0.0, np.float64(1e30)))[0]).size)

    def survey(self, start: float, windows: Array) -> Array:
        """Return [4, window]: the peak size and slope, half the largest swing, and the size in the past."""
        parts = self.strongest(start, start + windows[-1])
        low, high, owners = start + np.r_[0, windows[:-1]], start + windows, np.arange(len(windows))
        peaks = np.zeros((2, len(windows)))
        most = np.full((2, len(windows), len(parts)), -np.inf)  # of the values, and of their negatives
        for _ in range(REFINEMENTS):
            edges = low[:, None] + (high - low)[:, None] * np.r_[0, FRACTIONS, 1]
            low, high, owners = edges[:, :-1].ravel(), edges[:, 1:].ravel(), owners.repeat(len(FRACTIONS) + 1)
            shape = len(parts), len(low)
            samples = np.array([np.broadcast_to(each, shape) for each in self._at(parts, (low + high) / 2)])
            samples[~np.isfinite(samples)] = np.nan
            for k, sign in enumerate((1, -1)):
                np.fmax.at(peaks[k], owners, np.fmax.reduce(abs(samples[k])))
                np.fmax.at(most[k], owners, sign * samples[0].T)
            bounds = [np.broadcast_to(enclosed(each).size, shape) for each in self._at(parts, Interval(low, high))]
            bounds = np.fmax.reduce(bounds, axis=1)
            hidden = np.flatnonzero((bounds > 2 * np.maximum.accumulate(peaks, axis=1)[:, owners]).any(axis=0))
            if not len(hidden):
                break
            hidden = hidden[np.argsort(-np.nan_to_num(bounds[1, hidden]), kind="stable")[:MOST_REFINED]]
            low, high, owners = low[hidden], high[hidden], owners[hidden]
        swings = np.maximum.accumulate(most, axis=1).sum(axis=0).max(axis=1, initial=0) / 2
        before = abs(self._at(parts, np.maximum(start - np.outer(windows[-12:], FRACTIONS).ravel(), 0))[0])
        past = np.max(before, where=np.isfinite(before), initial=0)
        return np.vstack([np.maximum.accumulate(peaks, axis=1), swings, np.full(len(windows), past)])


class Driving:
    """All methods are collective."""

    def __init__(self, domain: Domain, drivers: Sequence[Driver], changes_limits: bool) -> None:
        self.changes_limits = changes_limits  # of the step in one state, as a magnetic field does that is ramped up
        self._domain, self._drivers = (
            domain,
            [driver for driver in drivers if not is_number(driver.value) or driver.value],
        )
        self._timed = [driver for driver in self._drivers if "t" in free_symbols([driver.value])]
        self.impulse = 0.0  # the field that the strongest source of the last survey makes in one swing
        self.jumps = Jumps(lenient([each.value for each in self._timed]))
        self.has_data = any("t" in free_symbols([each]) for each in calls([each.value for each in self._timed]))

    @cached_property
    def _terms(self) -> list[_Term]:
        return [
            _Term(each, value, Points(self._domain, each.markers))
            for each in self._timed
            for value in summands(each.value)
            if "t" in free_symbols([value])
        ]

    @cached_property
    def _steady_sizes(self) -> dict[Driver, float]:
        steady = {
            driver: sum(value for value in lenient(summands(driver.value)) if "t" not in free_symbols([value]))
            for driver in self._drivers
        }
        return {each: Points(self._domain, each.markers).largest([abs(value)])[0] for each, value in steady.items()}

    def rates(self, time: float, span: float, field_size: Callable[[], float]) -> tuple[Array, Array]:
        """Return ever longer windows up to a span, and the fastest rate of change in each."""
        if not self._timed or span <= 0:
            return np.array([np.inf]), np.zeros(1)
        windows, field = span * DOUBLING, field_size()
        windows = windows[windows >= min(SHORTEST * time, span)]
        with np.errstate(all="ignore"):
            surveys = [(term.driver, term.survey(time, windows)) for term in self._terms]
            sizes = [*self._steady_sizes.items(), *((driver, survey[0]) for driver, survey in surveys)]
            rates, self.impulse = np.zeros(len(windows)), 0.0
            for driver, (size, slope, swing, past) in surveys:
                rival = np.full(len(windows), field * driver.electromagnetic)
                for other, each in sizes:
                    if other is driver or (other.electromagnetic and driver.electromagnetic):
                        rival = np.maximum(rival, each)
                if driver.electromagnetic and size[-1]:
                    self.impulse = max(self.impulse, size[-1] * min(span, size[-1] / slope[-1]))
                # The second finds a small swing about a large mean. It is zero for a ramp, which any step can follow.
                rate = np.maximum(slope / size, slope / (swing + NEGLIGIBLE * size) - 2 / windows)
                rate *= np.minimum(size / past, 1) ** 0.25  # the tail of a pulse needs less care than its body
                rates = np.fmax(rates, driver.safety * rate * np.minimum(size / (NEGLIGIBLE * rival), 1))
        return windows, rates

    def frequencies(self, keys: Sequence[str], start: float, stop: float) -> dict[str, float]:
        """Return the highest frequency at which each of these keys oscillates in a span, unless it is uniform."""
        terms = [term for term in self._terms if term.driver.key in keys and term.is_local and stop > start]
        with np.errstate(all="ignore"):
            peaks = [term.survey(start, (stop - start) * DOUBLING[-8:])[:3, -1] for term in terms]
        least = 1e-3 * max([size for size, _, _ in peaks], default=0.0)
        found: dict[str, float] = {}
        for term, (size, slope, swing) in zip(terms, peaks):
            if size > least and swing > 0.65 * size:
                found[term.driver.key] = max(found.get(term.driver.key, 0.0), float(slope / size))
        return found

    def idle(self) -> list[str]:
        """Return the keys of the fields and currents that are given by formulas, but are zero on all of the mesh."""
        found: dict[str, bool] = {}
        with np.errstate(all="ignore"):
            for driver in (driver for driver in self._drivers if driver.electromagnetic):
                terms = [term for term in self._terms if term.driver is driver]
                silent = (
                    not self._steady_sizes[driver] and not calls([driver.value]) and all(map(_Term.vanishes, terms))
                )
                found[driver.key] = found.get(driver.key, True) and silent
        return [key for key, silent in found.items() if silent]

    def first_not_finite(self, start: float, stop: float) -> tuple[str, float] | None:
        """Return the key of a function that is infinite or NaN in a span, and the time."""
        for time in np.linspace(start, stop, 9):
            for driver in self._timed:
                chunks = Points(self._domain, driver.markers).chunks([driver.value], time)
                if self._domain.maximum([not np.isfinite(chunk).all() for chunk in chunks]) > 0:
                    return driver.key, float(time)
        return None
