"""Ohm's law in the materials: its current, the charge that this leaves, its implicit stage, and its loss."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from femom.arrays import Array
from femom.coupling.medium import Medium
from femom.fem.space import Space
from femom.fields.gauss import Charge, Gauss
from femom.semidiscrete import StiffPart
from femom.solvers.linear import Recent
from femom.solvers.mass import Mass
from femom.system.budget import BudgetTerm

Course = tuple[Array, Array, Array]  # a field at the start of a step, its mean over the step, and at the end
OPENING = 10.0  # how many times the initial field its rate of decay may come to in the first step
STIFFEST = 1e7  # σ/ε times an electrostatic step: beyond that, σ times the solver's error would swamp the current
MOST_PASSES, SETTLED = 4, 1e-24  # of an electrostatic stage, and the share of the energy in a last correction


class Conduction:
    """Its part of the fields' block is the `charge` that it has moved, as (ρ, φ), and what E has `swept` in this step.

    The loss of an explicit step is integrated with the state. In an implicit one that sum over the stages is useless,
    since a stage may hold a field that is gone at once. So that step finds the loss from the mean of E, in `work`.
    """

    def __init__(self, medium: Medium, mass: Mass, gauss: Gauss, charge: slice) -> None:
        assert medium.conductivity is not None
        self.conductivity, self._medium, self._mass, self._gauss = medium.conductivity, medium, mass, gauss
        self._parts = [mass.weighted(each) for each in medium.conductivities.values()]
        self.budget_terms = [BudgetTerm("energy", f"ohmic.{key}", "fields") for key in medium.conductivities]
        self.implicit = False
        self._dofs, free = (
            self._unknowns_inside(mass.space),
            np.setdiff1d(self._unknowns_inside(gauss.space), gauss.fixed),
        )
        self._nodes = np.concatenate([free, *gauss.floating])
        self.charge, self.swept = charge, slice(charge.stop, charge.stop + len(self._dofs))
        slowest, self._rates = np.transpose([medium.relaxation_rates(key) for key in medium.conductivities])
        self.slowest, self.fastest = float(slowest.min()), float(self._rates.max())
        self._shares = np.ones(len(self._parts))  # of each conductivity, that an implicit step uses

    def _unknowns_inside(self, space: Space) -> Array:
        inside = np.any([self._medium.cells[key] for key in self._medium.conductivities], axis=0)
        return np.flatnonzero(space.halo.summed(space.add_cells(np.outer(inside, np.ones(space.cell_size)))))

    def load(self, electric: Array) -> Array:
        """Return −(σ E, w)."""
        return -np.sum([share * each.times(electric) for share, each in zip(self._shares, self._parts)], axis=0)

    def charge_rate(self, load: Array) -> Array:
        """Return that of its charge, given its load. What flows into a grounded conductor is gone."""
        rate = np.zeros(self._gauss.space.size)
        rate[self._nodes] = -self._gauss.weak_divergence(load)[self._nodes]
        return rate

    def explicit_load(self, electric: Array, rate: Array, budget: Array) -> Array:
        """Return that load unless it is implicit, and write the rates of `swept` and of the budget terms."""
        rate[self.swept] = electric[self._dofs] * self.implicit
        if self.implicit:
            budget[:] = 0
            return np.zeros(len(electric))
        loads = [each.times(electric) for each in self._parts]
        budget[:] = [-each @ electric for each in loads]
        return -np.sum(loads, axis=0)

    def charge_on(self, markers: Sequence[int], state: Array) -> float:
        """Return the charge that it has brought to a surface that is no metal. Collective."""
        dofs = np.setdiff1d(self._gauss.space.boundary_dofs(markers), self._gauss.fixed)
        return float(self._gauss.domain.total(state[self.charge][dofs].sum()))

    def first_step(self, electric: Array) -> float:
        """Return a bound on it. The first stage is explicit, so its errors grow with the rate times the step."""
        loss = -self._gauss.domain.total(self.load(electric) @ electric)
        return OPENING * float(np.sqrt(2 * self._mass.energy(electric) / (self.fastest * loss))) if loss > 0 else np.inf

    def _stage_mass(self, span: float) -> Mass:
        weight = self._mass.weight
        for share, part in zip(self._shares, self._parts):
            weight = weight.plus(part.weight, float(span * share))
        return self._mass.staged(weight)

    def begin(self, step: float) -> None:
        """An implicit step begins."""

    def first_rate(self, time: float, state: Array, rate: Array, charge: Charge) -> None:
        """Add its rate to that of the fields' block."""
        raise NotImplementedError

    def solve(self, time: float, span: float, state: Array, charge: Charge) -> None:
        """Take a backward Euler step of it, in place."""
        raise NotImplementedError

    def take_mean(self, state: Array, step: float) -> Array:
        """Return the mean of E in the conductors over the step that has ended, and start the next one's."""
        mean = np.zeros(self._mass.space.size)
        mean[self._dofs], state[self.swept] = state[self.swept] / step, 0
        return mean

    def work(self, step: float, own: Course, *others: Course) -> Array:
        """Return this rank's share of ∫∫ σ E · F dx dt as [F, material], for F = E and for other fields. Collective.

        That is of fourth order while E changes by less than its mean. Else the step may have passed over a decay, for
        which the midpoint rule is exact.
        """
        (start, mean, end), fields, columns = own, [own, *others], []
        for part in self._parts:
            current, change = part.times(mean).copy(), part.times(end - start)
            sizes = self._gauss.domain.total(np.array([change @ (end - start), current @ mean]))
            if sizes[0] <= sizes[1]:
                columns.append([current @ middle + change @ (last - first) / 12 for first, middle, last in fields])
            else:
                columns.append([current @ (first + last) / 2 for first, _, last in fields])
        return step * self._shares * np.transpose(columns)


class MaxwellConduction(Conduction):
    """E comes first in the fields' block."""

    @cached_property
    def _stages(self) -> Recent[Mass]:
        return Recent(self._stage_mass, Mass.destroy)

    def first_rate(self, time: float, state: Array, rate: Array, charge: Charge | None = None) -> None:
        electric = slice(self._mass.space.size)
        load = self.load(state[electric])
        rate[electric] += self._mass.solve(load)
        rate[self.charge] += self.charge_rate(load)

    def solve(self, time: float, span: float, state: Array, charge: Charge | None = None) -> None:
        before = state[: self._mass.space.size].copy()
        state[: len(before)] = self._stages(span).solve(self._mass.times(before))
        self._leave_charge(before, state)

    def _leave_charge(self, before: Array, state: Array) -> None:
        """From the change of E, since σ times its round-off may be large."""
        state[self.charge] += self.charge_rate(self._mass.times(state[: len(before)] - before))

    def stiff_part(self, waves: StiffPart | None = None) -> StiffPart:
        """Return it as a linear part of the rate. The stage of any `waves` must include its current."""

        def rate(state: Array, rate: Array) -> None:
            waves.rate(state, rate) if waves else rate.fill(0)
            self.first_rate(0.0, state, rate)

        def solve(shift: float, residual: Array, solution: Array) -> None:
            if waves:
                before = residual[: self._mass.space.size] / shift
                waves.solve(shift, residual, solution)
                self._leave_charge(before, solution)
            else:
                np.divide(residual, shift, out=solution)
                self.solve(0.0, 1 / shift, solution)

        return StiffPart(rate, solve)


class ElectrostaticConduction(Conduction):
    """`electric` gives E in a state, and `applied` that of the electrodes alone at a time."""

    def __init__(
        self,
        medium: Medium,
        mass: Mass,
        gauss: Gauss,
        electric: Callable[[float, Array, Charge], Array],
        applied: Callable[[float], Array],
    ) -> None:
        super().__init__(medium, mass, gauss, slice(0, gauss.space.size))
        self._electric, self._applied = electric, applied
        self._stages = Recent(lambda span: gauss.weighted(self._stage_mass(span)), Gauss.destroy)

    def begin(self, step: float) -> None:
        self._shares = np.minimum(1, STIFFEST / (step * self._rates))

    def first_rate(self, time: float, state: Array, rate: Array, charge: Charge) -> None:
        rate[self.charge] += self.charge_rate(self.load(self._electric(time, state, charge)))

    def solve(self, time: float, span: float, state: Array, charge: Charge) -> None:
        stage, total, electric = self._stages(span), charge() + state[self.charge], self._applied(time)
        # One solve finds the potential of a good conductor that touches no electrode only to a few digits.
        for _ in range(MOST_PASSES):
            correction = stage.field_of(stage.residual(electric, total + self._gauss.background))
            electric = electric + correction
            if self._mass.energy(correction) <= SETTLED * self._mass.energy(electric):
                break
        state[self.charge][self._nodes] -= self._gauss.balanced(self._gauss.residual(electric, total))[self._nodes]
