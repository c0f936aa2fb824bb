"""Stopping a run before its output turns to noise, and telling why."""

import math
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from femom.errors import Breakdown
from femom.fem.reference import Array
from femom.discretization.fluid.solver import FluidSolver
from femom.discretization.species import SpeciesSolver
from femom.discretization.forecast import forecast, noise_limit
from femom.discretization.fluid.roughness import NOISY, measure, place_of_largest, steepest_slope
from femom.discretization.system import System

KINKED = 0.01  # the roughness of a velocity that is about to fold over
GROWN = 5.0  # e-foldings, before which the spurious mode is not taken to rival a weak signal
DIVERGENT = 100.0  # the size of a normalised Hermite coefficient at which the series means nothing


class Monitor:
    """Times are in the solver's units. `memory` is what a checkpoint must keep."""

    def __init__(self, system: System, initial: Array) -> None:
        self._system, self._context = system, system.context
        self.stable_step = math.inf
        self._time = self._step = 0.0
        self.memory: dict[str, float] = {}
        for k, (fluid, block) in enumerate(zip(self._system.species, self._system.blocks)):
            if isinstance(fluid, FluidSolver):
                self.memory[f"initial roughness {k}"] = self._context.domain.maximum(
                    measure(fluid, initial[block]).moments if fluid.exact else _hermite_tail(fluid, initial[block])
                )
        self.forecast = forecast(system, initial)

    def check(self, time: float, state: Array, step: float, unexplained_energy: Callable[[], float]) -> None:
        """Raise Breakdown if the state, reached by a step of this size, can no longer be trusted."""
        system, domain, watching = self._system, self._context.domain, self._context.settings.monitor
        self._time, self._step = time, step
        with np.errstate(all="ignore"):
            for k, (species, block) in enumerate(zip(system.species, system.blocks)):
                if domain.maximum(abs(state[block].sum())) > 1e150:
                    place = None
                    if isinstance(species, FluidSolver):
                        place = place_of_largest(species, abs(species.nodal(state[block])).max(axis=(1, 2)))
                    self.stop(species, place, "is no longer finite")
                if watching and isinstance(species, FluidSolver):
                    (self._check_exact if species.exact else self._check_warm)(k, species, state[block])
            if domain.maximum(abs(state[system.field_block].sum())) > 1e150:
                self.stop(None, None, "are no longer finite")
            if watching and self._step_too_large():
                if unexplained_energy() > 0.1 * sum(system.fields.energies()) > 0:
                    self.stop(None, None, "gain energy from nowhere")

    def _step_too_large(self) -> bool:
        return self._step > 1.001 * self.stable_step

    def _check_exact(self, k: int, fluid: FluidSolver, state: Array) -> None:
        domain, roughness = fluid.domain, measure(fluid, state)
        growth = self.forecast.growth_rate * self._context.scales.time
        signal = self.memory[f"signal {k}"] = max(self.memory.get(f"signal {k}", 0.0), roughness.signal)
        limit = (
            noise_limit(signal) if growth * self._time > GROWN and fluid.spread else NOISY * max(1, 2 / domain.order)
        )
        noise = roughness.moments
        if not fluid.spread:  # a cold fluid carries jumps in density without harm, so long as its velocity is smooth
            noise = noise * (roughness.velocity > KINKED)
        if domain.maximum(noise) > max(limit, 3 * self.memory[f"initial roughness {k}"]):
            compression, _ = steepest_slope(fluid, state)
            breaking = compression > growth and compression * self._time > 1
            self.stop(fluid, place_of_largest(fluid, noise), "has become rough at the scale of the cells", breaking)

    def _check_warm(self, k: int, fluid: FluidSolver, state: Array) -> None:
        tail = _hermite_tail(fluid, state)
        if fluid.domain.maximum(tail) > DIVERGENT * max(self.memory[f"initial roughness {k}"], 1):
            self.stop(fluid, place_of_largest(fluid, tail), "has a Hermite series that diverges")
        if self._step > 2 * self.stable_step and fluid.counters.get("limited_cells"):
            self.stop(fluid, None, "is held together only by its limiter")

    def stop_for_particles(self, species: SpeciesSolver, time: float) -> NoReturn:
        time *= self._context.scales.time
        raise Breakdown(
            f"at t = {time:.6g}, particles of the species '{species.name}' moved more than about two kernel widths in "
            "one step. The likely cause is too large a time step. Lower time.step, or leave it out.",
            "time step",
            time,
            species.name,
        )

    def stop(self, species: SpeciesSolver | None, place: str | None, symptom: str, breaking: bool = False) -> NoReturn:
        unit, exact = self._context.scales.time, isinstance(species, FluidSolver) and species.exact
        growth = self.forecast.growth_rate * unit if isinstance(species, FluidSolver) and species.spread else 0.0
        if self._step_too_large():
            cause, advice = (
                "time step",
                (
                    f"too large a time step: {self._step * unit:.4g}, where about {self.stable_step * unit:.4g} "
                    "is stable. Lower time.step, or leave it out."
                ),
            )
        elif breaking:
            cause, advice = (
                "wave breaking",
                (
                    "wave breaking: the flow folds over, or compresses beyond what the mesh resolves. Refine the mesh, "
                    "lower the amplitude, or use particles or the warm closure."
                ),
            )
        elif exact and growth * self._time > 1:
            cause, advice = (
                "spurious instability",
                (
                    "the spurious instability of the exact closure, which is ill-posed; the forecast was "
                    f't = {self.forecast.trusted_until:.3g}. End sooner, use a coarser mesh, or set closure = "warm".'
                ),
            )
        else:
            cure = (
                "raise its damping or degree" if isinstance(species, FluidSolver) and not exact else "raise the order"
            )
            cause, advice = "unresolved", f"structure that is not resolved. Refine the mesh, lower the step, or {cure}."
        names = ", ".join(f"'{each.name}'" for each in self._system.species)
        subject = (
            f"the species '{species.name}'" if species else "the fields" + (f" (with species {names})" if names else "")
        )
        raise Breakdown(
            f"at t = {self._time * unit:.6g}, {subject} {symptom}{f' near {place}' if place else ''}. "
            f"The likely cause is {advice}",
            cause,
            self._time * unit,
            species.name if species else None,
        )


def _hermite_tail(fluid: FluidSolver, state: Array) -> Array:
    """For each cell, the largest normalised coefficient above degree 2 in the series about the mean."""
    means = fluid.domain.cell_means(fluid.nodal(state))
    return abs(fluid.pointwise(fluid.hermite_tail, means, means[:, :0])).max(axis=1, initial=0)
