"""A state as it moves through time, and the callbacks that act between its steps."""

import math
import time as wall_clock
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from firedrake.petsc import PETSc

from femom.arrays import Array
from femom.errors import Breakdown, InputError
from femom.fem.options import Options
from femom.semidiscrete import SemiDiscreteProblem, Splitting
from femom.timestepping.methods import stiff_scheme_for
from femom.timestepping.split_stepper import SplitStepper
from femom.timestepping.stages import Stages
from femom.timestepping.step_size import REVIEW_STEPS, Limits, dividing, driven_step, settled, stiff_limits
from femom.timestepping.stepper import Scheme, Stepper

FIRST_STIFF_STEP = 0.01  # of the usual one
GROWTH = 100  # of the steps that follow a short `first_step`


@dataclass
class Clock:
    """All that decides the coming steps apart from the state, in the solver's units. A checkpoint stores it."""

    time: float = 0.0
    steps: int = 0
    next_review: int = 0
    step_limit: float = 0.0
    last_step: float = 0.0
    proposed_step: float = 0.0  # by an adaptive scheme
    implicit: bool = False  # whether the stiff terms are


class Callback:
    """Something that happens between steps. Override the moments that matter. Every rank makes every call."""

    interval: float | None = None  # between its outputs, in the user's units; all have one at the end
    writes_first = True  # whether it has an output at the start of a new table, too

    def start(self, integrator: "Integrator", end: float) -> None:
        """A run up to the time `end` begins."""

    def before_step(self, integrator: "Integrator") -> None:
        """A step is about to be taken."""

    def after_step(self, integrator: "Integrator") -> None:
        """A step has been taken. The state may be changed."""

    def check(self, integrator: "Integrator") -> None:
        """Raise Breakdown if the state can no longer be trusted. Called every few steps, and before outputs."""

    def stalled(self, integrator: "Integrator") -> None:
        """The step has collapsed, and the run must end. Raise a Breakdown that tells why."""

    def output(self, integrator: "Integrator", time: float) -> None:
        """Its output is due. `time` is in the user's units."""

    def save(self, integrator: "Integrator") -> None:
        """The run is about to end early, in a state that is still sound."""

    def finish(self, integrator: "Integrator", status: str, message: str) -> None:
        """The run has "finished", was "interrupted", "broke down", or has "failed" in a user's callback."""


class Integrator:
    """Takes steps of a size that it reviews every so often. Its times are in multiples of `time_unit`."""

    def __init__(
        self,
        problem: SemiDiscreteProblem,
        state: Array,
        scheme: Scheme,
        options: Options,
        comm: Any,
        time_unit: float,
        tolerance: float,
    ) -> None:
        self.state, self.comm, self.time_unit = state, comm, time_unit
        oscillating = bool(problem.stiff_terms and problem.stiff_terms.always_implicit)
        self._plain_scheme, self._stiff_scheme = scheme, stiff_scheme_for(scheme, options, oscillating)
        self._problem, self._options, self._tolerance = problem, options, tolerance
        self.clock = Clock()
        self.callbacks: Sequence[Callback] = ()
        self.splitting: Splitting | None = None  # for a scheme that leaps
        self.fixed_step: float | None = None
        self.largest_step = math.inf  # a bound on the automatic step
        self.first_step = math.inf  # a bound on the first one, which soon fades
        self.stable_step = math.inf  # as last estimated, if the step is fixed
        self.longest_unchecked = math.inf  # a bound on the time between reviews
        self.step_start = self.seconds = 0.0  # when the last step began, and the wall-clock time of all steps
        self.step_end = 0.0  # the latest that it was to end
        self._stop, self._end = 1.0, 0.0
        self._smooth_span = -math.inf, math.inf  # between the jumps on either side of this step
        self._stepper: Stepper | None = None

    @property
    def user_time(self) -> float:
        return float(f"{self.clock.time * self.time_unit:.15g}")

    @property
    def scheme(self) -> Scheme:
        return self._stiff_scheme if self.clock.implicit and self._stiff_scheme else self._plain_scheme

    @property
    def is_at_stop(self) -> bool:
        """Whether the last step has reached an output time."""
        return self.clock.time >= self._stop

    def start(self, end: float) -> None:
        """Get ready to run up to a time."""
        self._stop = self._end = end
        if (terms := self._problem.stiff_terms) and terms.always_implicit:
            if self._stiff_scheme is None:
                raise InputError(
                    "time.implicit_oscillations needs an IMEX method. Remove it, or the explicit ts_ options."
                )
            self.clock.implicit = True
        for callback in self.callbacks:
            callback.start(self, end)
        self.stepper  # noqa: B018  (bad options should fail before anything is written)
        self._options.refuse_unused()

    @property
    def stepper(self) -> Stepper:
        terms, linear = self._problem.stiff_terms, self._problem.stiff_part
        if self._stepper is not None and bool(self._stepper.stages) != self.clock.implicit:
            self._stepper.destroy()
            self._stepper = None
        if self._stepper is None and self.splitting and self.scheme.leaps:
            if terms:
                terms.implicit = False
            self._stepper = SplitStepper(self.state, self._rate, self.splitting, self.scheme, self._options, self.comm)
        if self._stepper is None:
            stages = None
            if terms:
                terms.implicit = self.clock.implicit
                stages = Stages(terms, linear, self.within_step) if terms.implicit else None
            given = self.state, self._rate, linear, self.scheme, self._options, self.comm
            self._stepper = Stepper(*given, stages=stages, native=self._problem.native_rate)
            if self._stepper.adaptive:
                self._set_tolerances()
        return self._stepper

    def within_step(self, time: float) -> float:
        """A stage that falls on a jump must see its own step's side of it."""
        return min(max(time, self._smooth_span[0]), self._smooth_span[1])

    def _rate(self, time: float, state: Array, rate: Array) -> None:
        self._problem.rate(self.within_step(time), state, rate)

    def _first_jump(self, stop: float, largest: float) -> float:
        """Return the stop, or an earlier time in reach at which a given function is switched."""
        time, reach = self.clock.time, min(stop, self.clock.time + 2 * largest)
        slack = 1e-11 * reach
        jumps = self._problem.jumps(time - slack, reach + slack).tolist()
        first = min([each for each in jumps if each > time + slack], default=math.inf)
        self._smooth_span = time + 2 * slack if jumps and jumps[0] < first else -math.inf, first - slack
        return first if first < stop - slack else stop

    def replace_state(self, state: Array) -> None:
        """Take a state that may have another size. Collective, unless it is the present one."""
        if state is self.state:
            return
        if self._stepper is not None:
            self._stepper.destroy()
        self.state, self._stepper = state, None

    def _limits_at(self, time: float) -> Limits:
        clock, terms, rates = self.clock, self._problem.stiff_terms, self._problem.rates(time, self.state)
        rates = replace(rates, light_leap=self.splitting.light_leap) if self.splitting else rates
        if not terms:
            return Limits.of(rates, self.scheme)
        longest = self.fixed_step or min(max(clock.last_step, self._stop - clock.time), self.largest_step)
        explicit = None if terms.always_implicit else self._plain_scheme
        return stiff_limits(rates, explicit, self._stiff_scheme, self._stop, longest, bool(self.fixed_step))

    def limits(self) -> Limits:
        clock, limits = self.clock, self._limits_at(self.clock.time)
        if self.fixed_step and not self.stepper.adaptive:
            return limits
        step = min(limits.automatic, max(clock.last_step, self._stop - clock.time))
        windows, rates = self._problem.driving_rates(clock.time, self.state, 2 * REVIEW_STEPS[1] * step, self._end)
        horizon = windows[-1]
        if horizon < REVIEW_STEPS[1] * step:  # the windows reach to the end of the run
            windows[-1] = math.inf
        driven = driven_step(windows, rates, self.scheme)
        accurate = min(limits.accurate, driven)
        if horizon < math.inf and self._problem.rates_follow_time:
            accurate = min(accurate, self._lasting_step(min(limits.stable, accurate, 2 * step), horizon))
        return replace(limits, accurate=accurate, unresolved=min(limits.unresolved, driven))

    def _lasting_step(self, step: float, horizon: float) -> float:
        """Return a step that the present state still allows under the given functions of the coming steps."""
        for _ in range(20):
            times = [self.clock.time + share * min(REVIEW_STEPS[1] * step, horizon) for share in (0.02, 0.38, 1)]
            with np.errstate(all="ignore"):
                later = [self._limits_at(time).automatic for time in times]
            if (least := min([each for each in later if each > 0], default=step)) > step / 4:
                return min(step, least)
            step /= 4
        return step

    def check(self) -> None:
        for callback in self.callbacks:
            callback.check(self)

    def review_within(self, steps: int) -> None:
        self.clock.next_review = min(self.clock.next_review, self.clock.steps + steps)

    def _stall(self) -> NoReturn:
        for callback in self.callbacks:
            callback.stalled(self)
        raise Breakdown(f"at t = {self.user_time:.6g}, the time step has collapsed.", "unresolved", self.user_time)

    def _review(self) -> None:
        self.check()
        clock, limits = self.clock, self.limits()
        clock.implicit = limits.implicit
        self.stable_step = limits.stable if self.fixed_step and not self.stepper.adaptive else math.inf
        clock.step_limit = self.fixed_step or settled(clock.step_limit, min(limits.automatic, self.largest_step))
        if self.stepper.adaptive and self.fixed_step:  # its error estimate cannot see a source that it steps over
            clock.step_limit = min(self.fixed_step, limits.accurate)
        wait = 1 if clock.step_limit > self.stable_step else REVIEW_STEPS[limits.transport > 4 * clock.step_limit]
        clock.next_review = clock.steps + int(np.clip(self.longest_unchecked / clock.step_limit, 1, wait))
        if limits.fading and not self.fixed_step:
            self.review_within(math.ceil(max(self._stop - clock.time, 0) / clock.step_limit))
        if clock.steps and limits.stable < 1e-5 * clock.time / clock.steps:
            self._stall()
        PETSc.garbage_cleanup(self.comm)

    def _watch_stiffness(self, size: float) -> float:
        """Go over to implicit steps at once if a rate has risen since the review. Return the size of the step."""
        clock, terms = self.clock, self._problem.stiff_terms
        if not (terms and self._stiff_scheme) or (clock.steps and (clock.implicit or not terms.varies)):
            return size
        times = [clock.time, clock.time + size] if self._problem.rates_follow_time else [clock.time]
        stiffness = size * max(terms.decay_rates(self.within_step(each), self.state)[0] for each in times)
        clock.implicit |= stiffness > 1.5
        # The fluxes of a first step would count an initial transient as if it lasted for a part of that step.
        return size * FIRST_STIFF_STEP if not clock.steps and stiffness * FIRST_STIFF_STEP > 1 else size

    def _set_tolerances(self) -> None:
        scales, unknowns = self._problem.error_scales(self.clock.time, self.state)
        # PETSc's norm averages over all entries, and how many of them are not unknowns depends on the ranks.
        used, length = self.comm.allreduce(np.array([unknowns, len(self.state)]))
        tolerance = self._tolerance * np.sqrt(max(used, 1) / max(length, 1))
        self.stepper.set_tolerances(tolerance, tolerance * scales)

    def step(self, stop: float) -> None:
        """Take one step, not past the stop, and land on it exactly."""
        clock, self._stop, started = self.clock, stop, wall_clock.perf_counter()
        at_jump = len(self._problem.jumps(clock.time * (1 - 1e-11), clock.time * (1 + 1e-11)))
        if clock.steps >= clock.next_review or (at_jump and self._problem.rates_follow_time):
            self._review()
        largest = min(clock.step_limit, max(self.first_step, GROWTH * clock.time))
        if self.stepper.adaptive:
            self._set_tolerances()
            largest = min(largest, clock.proposed_step or 0.1 * largest)
        stop = self._first_jump(stop, largest)
        self.step_start, size = clock.time, self._watch_stiffness(dividing(stop - clock.time, largest))
        self.step_end = clock.time + size
        for callback in self.callbacks:
            callback.before_step(self)
        if self.stepper.stages:
            self.stepper.stages.is_observed = self._stop - self.step_end < 1e-6 * size
        with np.errstate(all="ignore"):  # the checks report what is not finite
            taken, proposed = self.stepper.step(clock.time, size, clock.steps)
            if taken < 1e-13 * clock.time or not taken:
                self.check()
                self._stall()
            clock.time = stop if stop - clock.time - taken < 1e-6 * taken else clock.time + taken
            clock.steps, clock.last_step, clock.proposed_step = clock.steps + 1, taken, proposed
            total = self.state.sum()
            if not np.isfinite(self.comm.allreduce(total) if self.comm.size > 1 else total):
                self.check()
            for callback in self.callbacks:
                callback.after_step(self)
        self.seconds += wall_clock.perf_counter() - started
