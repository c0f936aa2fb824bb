"""A system's state as it moves through time: steps, and what follows each of them."""

from dataclasses import dataclass, field

import numpy as np
from firedrake.petsc import PETSc

from femom.callbacks.energy_correction import EnergyCorrection
from femom.errors import InputError
from femom.fem.reference import Array
from femom.callbacks.monitor import Monitor
from femom.timestepping.step_size import REVIEW_STEPS, Driving, Limits, dividing, settled
from femom.timestepping.stepper import SCHEMES, Stepper
from femom.discretization.system import System
from femom.callbacks.particle_exchange import Upkeep


@dataclass
class Clock:
    """All that decides the coming steps apart from the state, in the solver's units. A checkpoint stores it."""

    time: float = 0.0
    steps: int = 0
    next_review: int = 0
    step_limit: float = 0.0
    last_step: float = 0.0
    proposed_step: float = 0.0  # by an adaptive scheme
    initial_energy: float = 0.0
    initial_masses: list[float] = field(default_factory=list)
    peak_energy: float = 0.0  # of the fields, which gives errors a scale
    gauss_correction: float = 0.0  # the sum of the roots of the energies of the gradients added to E


class Evolution:
    def __init__(self, system: System) -> None:
        self.system, self.context = system, system.context
        self.settings = self.context.settings
        self.scheme = SCHEMES[self.settings.scheme]
        self.state = system.initial_state()
        self.clock = Clock()
        self.monitor = Monitor(system, self.state)
        self.correction = EnergyCorrection(system, self.state) if self.settings.conserve_energy else None
        self.fixed_step = self.settings.step and self.settings.step / self.context.scales.time
        self.largest_step = np.inf  # a bound on the automatic step
        self._driving = Driving(system)
        self._stop = 1.0
        self._stepper: Stepper | None = None
        self._stiff = system.stiff_part()
        self._upkeep = Upkeep(self)
        self._started = False

    def start(self, end: float) -> None:
        """Get ready to run up to a time."""
        if not self._started and not self.clock.steps:
            self.clock.initial_energy = self.system.energy(0.0, self.state)
        self._started = True
        for traffic in self._upkeep.traffic.values():
            traffic.prepare(end)
        self._stop = end
        self.stepper  # noqa: B018  (bad options should fail before anything is written)
        unknown = sorted(
            key
            for key in self.context.options.unused
            if not key.startswith(
                ("mass_", "magnetic_", "poisson_", "implicit_", "divergence_")  # these solvers are built when needed
            )
        )
        if unknown:
            raise InputError(
                f"PETSc did not use the option '{unknown[0]}'. Check its spelling and prefix, or remove it."
            )

    @property
    def stepper(self) -> Stepper:
        if self._stepper is None:
            self._stepper = Stepper(
                self.state, self.system.rate, self._stiff, self.scheme, self.context.options, self.context.comm
            )
            if self._stepper.adaptive:
                self._set_tolerances()
        return self._stepper

    def replace_state(self, state: Array) -> None:
        """Take a state that may have another size."""
        if self._stepper is not None:
            self._stepper.destroy()
        self.state, self._stepper = state, None

    def limits(self) -> Limits:
        clock, rates = self.clock, self.system.rates(self.clock.time, self.state)
        step = min(Limits.of(rates, self.scheme, 0.0).automatic, max(self.clock.last_step, self._stop - clock.time))
        return Limits.of(rates, self.scheme, self._driving.frequency(clock.time, step))

    def check(self) -> None:
        """Raise Breakdown if the state can no longer be trusted."""
        self.monitor.check(self.clock.time, self.state, self.clock.last_step, self._unexplained_energy)

    def _unexplained_energy(self) -> float:
        expected = self.clock.initial_energy + self.system.energy_gained(self.state)
        return (
            self.system.energy(self.clock.time, self.state)
            - expected
            + (self.correction.total if self.correction else 0)
        )

    def _review(self) -> None:
        self.check()
        clock, limits = self.clock, self.limits()
        self.monitor.stable_step = limits.stable if self.fixed_step and not self.stepper.adaptive else np.inf
        clock.step_limit = self.fixed_step or settled(clock.step_limit, min(limits.automatic, self.largest_step))
        unstable = clock.step_limit > self.monitor.stable_step
        wait = 1 if unstable else REVIEW_STEPS[limits.transport > 4 * clock.step_limit]
        if growth := self.monitor.forecast.growth_rate * self.context.scales.time:
            wait = int(np.clip(0.5 / (growth * clock.step_limit), 1, wait))
        clock.next_review = clock.steps + wait
        if clock.steps and limits.stable < 1e-5 * clock.time / clock.steps:
            self.monitor.stop(None, None, "need ever smaller steps")
        PETSc.garbage_cleanup(self.context.comm)

    def _set_tolerances(self) -> None:
        system, state = self.system, self.state
        system.load(self.clock.time, state)
        self.clock.peak_energy = max(self.clock.peak_energy, sum(system.fields.energies()))
        energy = self.clock.peak_energy + sum(
            species.flow_energy(state[block]) for species, block in zip(system.species, system.blocks)
        )
        energy = energy or 1e-24
        scales = [species.error_scales(state[block], energy) for species, block in zip(system.species, system.blocks)]
        scales = [system.fields.error_scales(energy), *scales, np.full(len(system.flows), np.inf)]
        # PETSc's norm averages over the spare room and the flows too, whose number depends on the ranks.
        used, length = self.context.domain.total(np.array([system.unknowns, len(state)]))
        tolerance = self.settings.tolerance * np.sqrt(max(used, 1) / max(length, 1))
        self.stepper.set_tolerances(tolerance, tolerance * np.concatenate(scales))

    def step(self, stop: float) -> None:
        """Take one step, not past the stop, and land on it exactly."""
        clock, self._stop = self.clock, stop
        if clock.steps >= clock.next_review:
            self._review()
        largest = clock.step_limit
        if self.stepper.adaptive:
            self._set_tolerances()
            largest = min(largest, clock.proposed_step or 0.1 * largest)
        start, size = clock.time, dividing(stop - clock.time, largest)
        self._upkeep.before_step()
        with np.errstate(all="ignore"):  # the monitor reports what is not finite
            taken, proposed = self.stepper.step(clock.time, size, clock.steps)
            if taken < 1e-13 * clock.time or not taken:
                self.check()
                self.monitor.stop(None, None, "need ever smaller steps")
            clock.proposed_step = proposed
            clock.time = stop if stop - clock.time - taken < 1e-6 * taken else clock.time + taken
            clock.steps += 1
            self.clock.last_step = taken
            if not np.isfinite(self.context.domain.total(self.state.sum())):
                self.check()
            if self._upkeep.after_step(start):
                clock.next_review = min(clock.next_review, clock.steps + 2)  # speeds jump at shocks
            if self.correction is not None:
                self.correction(clock.time, self.state, clock.steps, clock.initial_energy)
