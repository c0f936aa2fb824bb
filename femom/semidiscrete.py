"""What a discretisation offers the time stepping: du/dt = rate(t, u), and what bounds the step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from femom.arrays import Array


@dataclass(frozen=True)
class Rates:
    """What bounds the time step, each as an inverse time."""

    transport: float = 0.0  # the spectral radius of advection and damping, which changes as the run goes on
    waves: float = 0.0  # the highest frequency of the linear waves, which does not
    oscillation: float = 0.0  # a frequency that the step must resolve, and that adds to those two in squares
    extra: float = 0.0  # the spectral radius of further terms, which adds to them outright
    change: float = 0.0  # another rate that the step must resolve
    stiff: float = 0.0  # the fastest decay among the `StiffTerms`, which bounds only an explicit step
    slowest: float = math.inf  # and their slowest
    passed_over: bool = False  # whether the step need only be stable for the oscillation
    light_leap: float = 0.0  # a time: that of a `Splitting`


@dataclass(frozen=True)
class StiffPart:
    """A linear part L of the rate, to be treated implicitly."""

    rate: Callable[[Array, Array], None]  # (u, out): out = L u
    solve: Callable[[float, Array, Array], None]  # (σ, r, out): out = (σ − L)⁻¹ r


@dataclass(frozen=True)
class NativeRate:
    """A rate that does not depend on time, as a C function that PETSc's TS can call."""

    function: int  # its address
    context: Array  # its last argument, whose first entry counts the evaluations
    owner: object  # of all that the context points to


class StiffTerms(Protocol):
    """Terms S(t, u) that need not be linear, and that solve their own stage equation. All methods are collective."""

    implicit: bool  # the stepper sets this, and the problem's rate then leaves them out
    always_implicit: bool  # else only while they would limit the step
    settles: bool  # whether a step's last stage may be solved again, from another start
    varies: bool  # whether their rates of decay may change

    def decay_rates(self, time: float, state: Array) -> tuple[float, float]:
        """Return the fastest and the slowest."""

    def begin(self, time: float, step: float, state: Array) -> None:
        """An implicit step begins in this state."""

    def first_rate(self, time: float, state: Array, rate: Array) -> None:
        """Add S at the state that the step begins with."""

    def solve(self, time: float, span: float, start: Array, state: Array) -> None:
        """Turn `state`, a copy of `start`, into the solution of state = start + span S(time, state)."""

    def end(self, time: float, state: Array) -> None:
        """The step has ended in this state, which may be changed."""


class Splitting(Protocol):
    """A way to take a step in which the problem moves some entries of the state by itself."""

    light_leap: float  # the longest step for which the rest may follow its waves in several of its own

    def highest_frequency(self) -> float:
        """Return that of those waves."""

    def continuous(self, length: int) -> list[slice]:
        """Return the other entries of a state of this length."""

    def step(self, time: float, size: float, state: Array, advance: Callable[[float, float], None]) -> None:
        """Take a step in place. `advance(time, span)` moves those other entries by the problem's rate. Collective."""


class SemiDiscreteProblem(Protocol):
    """A state is one rank's share of the unknowns. All methods are collective."""

    stiff_part: StiffPart | None
    stiff_terms: StiffTerms | None

    def rate(self, time: float, state: Array, rate: Array) -> None:
        """Write du/dt, without the stiff part."""

    def native_rate(self) -> NativeRate | None:
        """Return the same without Python, if there is such a version."""

    def rates(self, time: float, state: Array) -> Rates:
        """Return the bounds that the state sets on the step."""

    def driving_rates(self, time: float, state: Array, span: float, end: float) -> tuple[Array, Array]:
        """Return windows of time up to a span, and how fast the given functions of time change within each."""

    @property
    def rates_follow_time(self) -> bool:
        """Whether the bounds of one state differ from time to time, as in a magnetic field that is ramped up."""

    def jumps(self, start: float, stop: float) -> Array:
        """Return the times in a span at which a given function is switched."""

    def error_scales(self, time: float, state: Array) -> tuple[Array, int]:
        """Return what to measure each entry's error against, and how many of this rank's entries are unknowns."""
