"""Shock capturing and positivity, by pulling a cell's polynomial towards its mean."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from femom.arrays import Array
from femom.fem.domain import Domain, at_positions
from femom.physics.closures import Closure
from femom.physics.closures.warm import WarmClosure
from femom.physics.indices import stepped
from femom.symbolic.variables import bind, inside

TENUOUS = 1e-2  # of the peak density
VACUUM_REACH = 6  # cells, over which the scheme smears an edge
COLD_TOLERANCE = 8  # times ONSET and FULL
KINKED = 0.3  # over order²: the share of the local variation in a cell's highest modes that marks a jump
ONSET, FULL = 0.004, 0.03  # those modes' share of the value itself, at which limiting starts and is complete
DENSITY_FLOOR = 0.1  # of the cell's mean, in a warm fluid; below it the velocity, a quotient, could run away


@dataclass(frozen=True)
class Limited:
    values: Array
    cells: int
    moved_mass: float


def near_vacuum(domain: Domain, densities: Array) -> Array:
    """Which cells, given their mean densities, are tenuous or within a few cells of one that is. Collective."""
    for _ in range(VACUUM_REACH):
        densities = np.minimum(densities, domain.halo.with_ghosts(densities)[domain.neighbours[0]].min(axis=1))
    return densities < TENUOUS


def _factor_allowed(mean: Array, least: Array, floor: Array | float) -> Array:
    """How much of the deviation from the mean can stay, if the least value is not to fall below the floor."""
    with np.errstate(all="ignore"):
        return np.where(least < floor, np.clip((mean - floor) / (mean - least), 0, 1), 1.0)


def _rescaled(values: Array, given: Array, means: Array, factors: Array) -> tuple[Array, Array]:
    """Return the values with new means and scaled deviations from them, and which cells that changes."""
    changed = (factors < 1).any(axis=1) | (means != given).any(axis=1)
    if changed.any():
        values = values.copy()
        values[changed] = means[changed, None] + factors[changed, None] * (values[changed] - given[changed, None])
    return values, changed


class Limiter(ABC):
    """Keeps every cell's mass, apart from a negative mean, which is filled from other cells."""

    captures_shocks = False  # so that speeds may jump whenever it acts

    def __init__(self, domain: Domain, closure: Closure) -> None:
        self._domain, self._density = domain, closure.density_slot
        reference = domain.reference
        self._checks = reference.basis(np.vstack([reference.nodes, reference.rule.points, *reference.facet_points]))

    def __call__(self, values: Array) -> Limited | None:
        """The limited values [cell, node, component], or None if no cell on any rank needs that. Collective."""
        domain = self._domain
        if not domain.maximum(self._may_be_needed(values)):
            return None
        given = domain.cell_means(values)
        means = self._admissible(given, self._kept_fractions(given[:, self._density] * domain.cell_volumes))
        limited, changed = _rescaled(values, given, means, self._limiting_factors(values, means))
        moved = (abs(limited - values)[..., self._density] * abs(domain.node_weights)).sum() / 2
        count, moved = domain.total(np.array([changed.sum(), moved]))
        return Limited(limited, int(count), float(moved)) if count else None

    def _kept_fractions(self, masses: Array) -> Array:
        """The share of its mass that each cell keeps, when the negative ones are filled up to zero.

        Neighbours give first, since charge taken from afar would leave a field behind. Then all cells give alike.
        """
        domain, kept = self._domain, np.ones(len(masses))
        if not domain.maximum(masses < 0):
            return kept

        def around(values: Array) -> Array:
            return (domain.halo.with_ghosts(values)[domain.neighbours[0]] * (domain.mesh.facet_markers < 0)).sum(axis=1)

        supply, needs = np.maximum(masses, 0), np.maximum(-masses, 0)
        kept = np.maximum(1 - around(np.minimum(needs / np.maximum(around(supply), 1e-100), 1)), 0)
        wanted, left = domain.total(np.array([masses.sum(), supply @ kept]))
        return kept if left <= wanted * (1 + 1e-15) else kept * max(wanted, 0) / left

    def for_stage(self, values: Array) -> Array:
        """The values to compute fluxes from, within a step. The state itself is not changed."""
        return values

    def _shock_factors(self, values: Array, means: Array, scales: Array) -> Array:
        """Where the highest modes are large, keep the values between the means of the cell and its neighbours.

        The onset is gradual: a sudden one would make jumps of its own in a wave that is merely coarse.
        """
        domain = self._domain
        top = domain.reference.top_mode_sizes(values)
        strength = np.clip((top / np.maximum(scales, 1e-300) - ONSET) / (FULL - ONSET), 0, 1) ** 2
        if not domain.maximum(strength):
            return np.ones(len(values))
        around = domain.halo.with_ghosts(means)[domain.neighbours[0]]
        low, high = np.minimum(around.min(axis=1), means), np.maximum(around.max(axis=1), means)
        least, most = values.min(axis=1), values.max(axis=1)
        kinked = top > min(KINKED / domain.order**2, 0.1) * (np.maximum(high, most) - np.minimum(low, least))
        slack = ONSET * scales
        allowed = np.minimum(_factor_allowed(means, least, low - slack), _factor_allowed(-means, -most, -high - slack))
        return 1 - (strength * kinked).max(axis=1) * (1 - allowed.min(axis=1))

    @abstractmethod
    def _may_be_needed(self, values: Array) -> bool:
        """A quick test that clears most smooth states."""

    @abstractmethod
    def _admissible(self, means: Array, kept: Array) -> Array:
        """Cell means that are physical, with this share of each positive density."""

    @abstractmethod
    def _limiting_factors(self, values: Array, means: Array) -> Array:
        """Return the limiting factors [cell, component or 1], from 0 (flat) to 1 (untouched)."""


class ColdLimiter(Limiter):
    """The density stays positive. In and beside a vacuum, crossing streams stick together and keep their momentum."""

    def _may_be_needed(self, values: Array) -> bool:
        return bool(values[..., -1].min() < max(TENUOUS, 0.25 * values[..., -1].max()))

    def _admissible(self, means: Array, kept: Array) -> Array:
        return np.column_stack([means[:, :-1], np.maximum(means[:, -1], 0) * kept])

    def _limiting_factors(self, values: Array, means: Array) -> Array:
        """A flattened cell keeps its momentum: its entry of `means` moves to the mean velocity over its mass."""
        domain, velocity, factors = self._domain, values[..., :-1], np.empty(means.shape)
        # Only an outright shock is flattened: doing that to a quiver in a laser would make the fluid radiate.
        scales = np.where(
            near_vacuum(domain, means[:, -1])[:, None], COLD_TOLERANCE * domain.maximum(abs(velocity)), 1e300
        )
        factors[:, :-1] = self._shock_factors(velocity, means[:, :-1], scales)[:, None]
        if (flattened := np.flatnonzero(factors[:, 0] < 1)).size:
            at_points = domain.reference.values @ values[flattened]
            masses = (np.maximum(at_points[..., -1:], 0) + 1e-12) * domain.reference.rule.weights[:, None]
            drift = (masses * at_points[..., :-1]).sum(axis=1) / masses.sum(axis=1) - means[flattened, :-1]
            means[flattened, :-1] += (1 - factors[flattened, :-1]) * drift
        least = (values[..., -1] @ self._checks.T).min(axis=1)
        factors[:, -1] = np.where(least < -1e-15, _factor_allowed(means[:, -1], least, 0), 1)
        return factors


class WarmLimiter(Limiter):
    """Density and pressure stay positive. A tenuous cell that needs that becomes uniform, and loses its heat flux."""

    captures_shocks = True

    def __init__(self, domain: Domain, closure: Closure) -> None:
        super().__init__(domain, closure)
        assert isinstance(closure, WarmClosure)
        self._closure, axes = closure, range(closure.dimensions)
        self._second = np.array(
            [[closure.indices.index(stepped(stepped(closure.indices[0], i), j)) for j in axes] for i in axes]
        )
        self._low = slice(0, self._second.max() + 1)
        self._truncated = closure.truncated(inside(closure.size), 2)
        # Takes the moments up to degree 2 to the density and the kinetic energy.
        self._watched = np.zeros((self._low.stop, 2))
        self._watched[0], self._watched[np.diagonal(self._second), 1] = 1, 1 / closure.dimensions

    def _may_be_needed(self, values: Array) -> bool:
        low = values[..., self._low]
        watched = low @ self._watched
        if (self._domain.reference.top_mode_sizes(watched) > ONSET * watched.min(axis=1)).any():
            return True
        checked = self._checks @ low
        return bool(
            checked[..., 0].min() <= DENSITY_FLOOR * checked[..., 0].max() or self._least_pressure(checked).min() < 0
        )

    def for_stage(self, values: Array) -> Array:
        if values[..., 0].min() > DENSITY_FLOOR:
            return values
        given = self._domain.cell_means(values)
        means = self._admissible(given, np.ones(len(given)))
        return _rescaled(values, given, means, self._positive_factors(values, means, np.ones(len(means))))[0]

    def _admissible(self, means: Array, kept: Array) -> Array:
        means = means * kept[:, None]
        empty = means[:, 0] < self._closure.vacuum
        means[empty, 0], means[empty, 1:] = np.maximum(means[empty, 0], 0), 0
        lowest = np.where(empty, 0, self._least_pressure(means[:, None]))
        means[:, np.diagonal(self._second)] -= np.minimum(lowest, 0)[:, None]
        return means

    def _least_pressure(self, values: Array) -> Array:
        """The least eigenvalue of the pressure over the points of each cell, or a positive lower bound on it."""
        count = len(self._second)
        density, flow = values[..., :1, None], values[..., 1 : 1 + count]
        pressure = (
            values[..., self._second]
            + density * np.eye(count)
            - flow[..., :, None] * flow[..., None, :] / np.maximum(density, 1e-100)
        )
        least = (2 * np.diagonal(pressure, axis1=-2, axis2=-1) - abs(pressure).sum(axis=-1)).min(axis=(1, 2))
        if (doubtful := np.isfinite(least) & (least < 0)).any():
            least[doubtful] = np.linalg.eigvalsh(pressure[doubtful])[..., 0].min(axis=1)
        return least

    def _limiting_factors(self, values: Array, means: Array) -> Array:
        watched = means[:, self._low] @ self._watched
        factors = self._shock_factors(values[..., self._low] @ self._watched, watched, watched)
        return self._positive_factors(values, means, factors)

    def _positive_factors(self, values: Array, means: Array, factors: Array) -> Array:
        """Lower the factors until density and pressure are positive. Tenuous `means` lose their high moments."""
        checked, mean = self._checks @ values[..., self._low], means[:, None, self._low]
        factors = np.minimum(
            factors, _factor_allowed(means[:, 0], checked[..., 0].min(axis=1), DENSITY_FLOOR * means[:, 0])
        )
        # The least pressure is concave in the state, so it lies above the chord.
        least = self._least_pressure(mean + factors[:, None, None] * (checked - mean))
        factors *= _factor_allowed(self._least_pressure(mean), least, 0)
        flat = (means[:, 0] < self._closure.vacuum) | ((means[:, 0] < TENUOUS) & (factors < 1))
        factors[flat] = (values[flat] == means[flat, None]).all(axis=(1, 2))
        if self._closure.degree > 2 and (tenuous := means[:, 0] < TENUOUS).any():
            components = bind(inside(means.shape[1]), means[tenuous].T)
            means[tenuous, self._low.stop :] = at_positions(
                self._truncated[self._low.stop :], means[tenuous, :0], others=components
            )
            factors[tenuous & (means[:, 0] > 0)] = 0
        return factors[:, None]


LIMITERS: dict[str, type[Limiter]] = {"cold": ColdLimiter, "warm": WarmLimiter}
