"""Shock capturing and positivity, by pulling a cell's polynomial towards its mean."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from femom.fem.reference import Array
from femom.fluid.closures import VACUUM
from femom.moments.indices import stepped

if TYPE_CHECKING:
    from femom.fluid.solver import FluidSolver

TROUBLED = 0.02  # over order²: the share of a cell's value in its highest modes that marks a shock
WARM_FLOOR = 0.1  # of the cell's mean; a lower density would let the velocity, a quotient, run away
TENUOUS = 1e-2  # of the peak density


@dataclass(frozen=True)
class Limited:
    state: Array
    cells: int
    moved_mass: float


def _share_allowed(mean: Array, least: Array, floor: Array | float) -> Array:
    """How much of the deviation from the mean can stay, if the least value is not to fall below the floor."""
    with np.errstate(all="ignore"):
        return np.where(least < floor, np.clip((mean - floor) / (mean - least), 0, 1), 1.0)


class Limiter:
    """Keeps every cell's mass, apart from a negative mean, which is filled from the rest of the species."""

    def __init__(self, fluid: "FluidSolver") -> None:
        self._fluid, self._domain = fluid, fluid.domain
        reference, closure = self._domain.reference, fluid.closure
        self._checks = reference.basis(np.vstack([reference.nodes, reference.rule.points, *reference.facet_points]))
        self._threshold = TROUBLED / reference.order**2
        self._density = closure.density_slot
        if not fluid.exact:
            zero, count = closure.indices[0], closure.dimensions
            self._second = np.array([[closure.indices.index(stepped(stepped(zero, i), j)) for j in range(count)]
                                     for i in range(count)])

    def __call__(self, state: Array) -> Limited | None:
        """The limited state, or None if no cell on any rank needs it."""
        domain, values = self._domain, self._fluid.nodal(state)
        if self._fluid.exact:
            density = values[..., self._density]
            if not domain.maximum(density.min() < TENUOUS or density.min() < 0.25 * density.max()):
                return None
        given = domain.cell_means(values)
        means = self._admissible(given)
        shares = self._cold_shares(values, means) if self._fluid.exact else self._warm_shares(values, means)
        changed = (shares < 1).any(axis=1) | (means != given).any(axis=1)
        count = domain.total(int(changed.sum()))
        if not count:
            return None
        limited = values.copy()
        limited[changed] = means[changed, None] + shares[changed, None] * (values[changed] - given[changed, None])
        moved = (abs(limited - values)[..., self._density] * abs(domain.node_weights)).sum() / 2
        return Limited(limited.ravel(), count, domain.total(moved))

    def _admissible(self, given: Array) -> Array:
        """Cell means with a density, and for a warm fluid a pressure, that is not negative."""
        means, volumes = given.copy(), self._domain.cell_volumes
        density = given[:, self._density]
        deficit, supply = self._domain.total(np.array([np.minimum(density, 0), np.maximum(density, 0)]) @ volumes)
        kept = max(1 + deficit / supply, 0) if supply else 0
        if self._fluid.exact:
            means[:, self._density] = np.maximum(density, 0) * kept
            return means
        means *= kept
        empty = means[:, 0] < VACUUM
        means[empty, 0], means[empty, 1:] = np.maximum(means[empty, 0], 0), 0
        lowest = np.where(empty, 0, self._least_pressure(means[:, None]))
        means[:, np.diagonal(self._second)] -= np.minimum(lowest, 0)[:, None]
        return means

    def _least_pressure(self, values: Array) -> Array:
        """The least eigenvalue of the pressure over the points of each cell, or a positive lower bound on it."""
        count = len(self._second)
        density, flow = values[..., :1, None], values[..., 1:1 + count]
        pressure = (values[..., self._second] + density * np.eye(count)
                    - flow[..., :, None] * flow[..., None, :] / np.maximum(density, 1e-300))
        least = (2 * np.diagonal(pressure, axis1=-2, axis2=-1) - abs(pressure).sum(axis=-1)).min(axis=(1, 2))
        doubtful = np.isfinite(least) & (least < 0)
        least[doubtful] = np.linalg.eigvalsh(pressure[doubtful])[..., 0].min(axis=1)
        return least  # type: ignore[no-any-return]

    def _shock_shares(self, values: Array, means: Array, scales: Array, where: Array | bool = True) -> Array:
        """In cells whose highest modes are large, keep the values between the means of the cell and its neighbours."""
        troubled = (self._domain.reference.top_mode_sizes(values) > self._threshold * scales).any(axis=1) & where
        shares = np.ones(len(values))
        if self._domain.maximum(troubled):
            around = self._domain.halo.with_ghosts(means)[self._domain.neighbours[0][troubled]]
            mean, slack = means[troubled], self._threshold * np.broadcast_to(scales, means.shape)[troubled]
            for sign in (1, -1):
                floor = np.minimum((sign * around).min(axis=1), sign * mean) - slack
                allowed = _share_allowed(sign * mean, (sign * values[troubled]).min(axis=1), floor)
                shares[troubled] = np.minimum(shares[troubled], allowed.min(axis=1))
        return shares

    def _cold_shares(self, values: Array, means: Array) -> Array:
        """The density stays positive. Where there is almost none, the velocity may not steepen into a shock."""
        velocity, density = values[..., :self._density], values[..., self._density]
        shares = np.empty(means.shape)
        shares[:, :self._density] = self._shock_shares(
            velocity, means[:, :self._density], np.array(self._domain.maximum(abs(velocity))), means[:, -1] < TENUOUS
        )[:, None]
        least = (density @ self._checks.T).min(axis=1)
        shares[:, -1] = np.where(least < -1e-15, _share_allowed(means[:, -1], least, 0), 1)
        return shares

    def _warm_shares(self, values: Array, means: Array) -> Array:
        def density_and_energy(moments: Array) -> Array:
            energy = moments[..., np.diagonal(self._second)].mean(axis=-1) + moments[..., 0]
            return np.stack([moments[..., 0], energy], axis=-1)

        watched = density_and_energy(means)
        shares = self._shock_shares(density_and_energy(values), watched, watched)
        low = slice(0, self._second.max() + 1)
        checked, mean = self._checks @ values[..., low], means[:, None, low]
        shares = np.minimum(shares, _share_allowed(means[:, 0], checked[..., 0].min(axis=1), WARM_FLOOR * means[:, 0]))
        empty = means[:, 0] < VACUUM
        shares[empty] = (values[empty] == means[empty, None]).all(axis=(1, 2))
        # The least pressure is concave in the state, so it lies above the chord.
        least = self._least_pressure(mean + shares[:, None, None] * (checked - mean))
        if (least < 0).any():
            shares *= np.where(empty, 1, _share_allowed(self._least_pressure(mean), least, 0))
        return shares[:, None]
