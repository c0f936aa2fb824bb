"""The leapfrog scheme: particles drift and are kicked once a step, between two half steps of everything else."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from femom.arrays import Array
from femom.errors import Breakdown
from femom.particles.leaping import Leaping
from femom.system.semidiscretization import System

LARGEST_HALF_ANGLE = 0.9  # beyond 1, the iterations of a kick diverge
# The kernel widths that light may cross in a step. A wave that turns by π in one resonates with the kicks, and its
# wavelength is then so short that the kernel leaves 0.3 % of that coupling.
LIGHT_WIDTHS = 1.3


class Leapfrog:
    """The `Splitting` of a system. It is symmetric in time, and all of the state is at one time between steps.

    With Maxwell's equations, each half step sees the particles at its outer end, so their current is centred on the
    whole steps, and the kick is midway. In an electrostatic run both halves see them as they are at the kick.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._all = [(k, each, Leaping(each)) for k, each in system.particles.items()]
        self.light_leap = LIGHT_WIDTHS * min(own.width for _, own, _ in self._all)

    def highest_frequency(self) -> float:
        return self._system.fields.highest_frequency()

    def continuous(self, length: int) -> list[slice]:
        blocks = [self._system.blocks[k] for k in self._system.particles]
        ends = [0, *(end for block in blocks for end in (block.start, block.stop)), length]
        return [slice(*pair) for pair in pairwise(ends)][::2]

    def step(self, time: float, size: float, state: Array, advance: Callable[[float, float], None]) -> None:
        system, half, middle = self._system, size / 2, time + size / 2
        if not (system.fields.size or system.fluids):  # only budgets are left
            advance = lambda start, span: self._count(middle, span, state)  # noqa: E731
        try:
            if system.field.magnetic:
                self._hold(middle, state)
                self._drag(middle, half, state, implicit=False)
                advance(time, half)
                self._move(middle, state, half, size, half)
                self._drag(middle, half, state, implicit=True)
                self._hold(middle, state)
                advance(middle, half)
            else:
                self._drag(middle, half, state, implicit=False)
                self._move(middle, state, half, 0, 0)
                self._hold(middle, state)
                advance(time, half)
                self._move(middle, state, 0, size, 0)
                if any(own.deposits for _, own, _ in self._all):
                    self._hold(middle, state)
                advance(middle, half)
                self._move(middle, state, 0, 0, half)
                self._drag(middle, half, state, implicit=True)
        finally:
            for _, own, _ in self._all:
                own.held = None
        self._check_angles(time)

    def _hold(self, time: float, state: Array) -> None:
        for k, own, each in self._all:
            if own.counters["count"] or k < len(self._system.named):
                each.hold(time, state[self._system.blocks[k]])

    def _move(self, time: float, state: Array, first: float, kick: float, second: float) -> None:
        system = self._system
        if kick:
            system.load(time, state)
        for k, own, each in self._all:
            if own.counters["count"] and (work := each.move(time, state[system.blocks[k]], first, kick, second)):
                system.add_to_budget(state, own.outside_term("energy"), work)

    def _drag(self, time: float, span: float, state: Array, implicit: bool) -> None:
        system = self._system
        for group in system.collisions.particles:
            block = state[system.blocks[system.species.index(group.species[0])]]
            system.collisions.count(group, group.drag(time, span, block, implicit), state)

    def _count(self, time: float, span: float, state: Array) -> None:
        """Add the work on the held current to the budgets."""
        system = self._system
        if any(own.deposits for _, own, _ in self._all):
            rate = np.empty_like(state)
            system.rate(time, state, rate)
            state[system.budget_block] += span * rate[system.budget_block]

    def _check_angles(self, time: float) -> None:
        system = self._system
        for (_, own, _), squared in zip(
            self._all, system.domain.maxima([own.loops.turning[0] for _, own, _ in self._all])
        ):
            own.loops.turning[0] = 0
            if LARGEST_HALF_ANGLE**2 < squared < np.inf:
                now = time * system.scales.time
                raise Breakdown(
                    f"at t = {now:.6g}, particles of the species '{own.name}' turned by {2 * squared**0.5:.2g} radians "
                    "in one step, which the leapfrog scheme cannot follow. Lower time.step, or leave it out.",
                    "time step",
                    now,
                    own.name,
                )
