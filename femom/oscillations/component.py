"""The implicit stage of charged fluids, the field that their current drives, and their collisions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from femom.arrays import Array
from femom.codegen.operators import FormCompiler
from femom.collisions.component import Collisions
from femom.coupling.fields import ElectromagneticField
from femom.coupling.species import SpeciesRates, SpeciesSolver
from femom.errors import Breakdown
from femom.fields.base import FieldSolver
from femom.fields.maxwell import MaxwellSolver
from femom.fluids.species import FluidSolver
from femom.oscillations.forces import Forces
from femom.oscillations.response import Response, Values
from femom.symbolic.expression import is_zero
from femom.symbolic.functions import dot

REDUCTION = 1e-9  # of a stage's first correction
ROUND_OFF, NEARLY = 1e-14, 1e-9  # of the state: a correction that ends the iteration, and one that may if it stalls
PATIENCE, MOST_ITERATIONS = 8, 60  # before the Jacobian is renewed, and in all
SLOWEST = 1e-15  # the scale of velocities, if nothing moves yet
MEMORY = 5  # of Anderson's acceleration


class Oscillations:
    """The `StiffTerms` of a system with implicit oscillations. They include its collisions, and the implicit fields.

    Both tableaux of the method have the same weights, so Gauss's law holds although the current is implicit and the
    flow of charge is not. With an electrostatic field that flow drives E, and only the cyclotron motion is implicit.
    """

    always_implicit, settles, varies = True, False, True  # solving a last stage again would break Gauss's law

    def __init__(
        self,
        species: Sequence[SpeciesSolver],
        field: ElectromagneticField,
        fields: FieldSolver,
        collisions: Collisions,
        compiler: FormCompiler,
        load: Callable[[float, Array], None],
    ) -> None:
        """`load` makes the fields of a state the current ones."""
        fluids = [each for each in species if isinstance(each, FluidSolver)]
        self._species, self._field, self._collisions, self._load = species, field, collisions, load
        self._maxwell = fields if isinstance(fields, MaxwellSolver) else None
        self.drives_field, self._linear = bool(self._maxwell), fields.stiff_part()
        self._waves, self._conduction = bool(self._linear), self._maxwell.conduction if self._maxwell else None
        if self._conduction and not self._waves:
            self._linear = self._conduction.stiff_part()
        self._forces, self._domain = Forces(fluids, field, compiler), compiler.variables.domain
        self.fluids, colliding = self._forces.fluids, collisions.fluids.species if collisions.fluids else []
        self._solved = [each for each in fluids if each.charge or each in colliding]
        self._groups = [[each] for each in self._solved]
        for joined in (list(each.changes) for each in (collisions.fluids.processes if collisions.fluids else ())):
            touched = [group for group in self._groups if any(own in joined for own in group)]
            self._groups = [*(each for each in self._groups if each not in touched), sum(touched, [])]
        for own in self.fluids:
            own.is_restrained = bool(field.potential_space) or is_zero(dot(field.applied[:3], field.applied[3:]))
        self.implicit = collisions.implicit = True
        self._response: Response | None = None
        self._span, self.stages, self.iterations, self.renewals = 0.0, 0, 0, 0

    def lay_out(self, blocks: Sequence[slice]) -> None:
        self._blocks = dict(zip(self._species, blocks, strict=True))

    def _of(self, state: Array) -> Values:
        return {own: own.nodal(state[self._blocks[own]]) for own in self._solved}

    def take_current(self, time: float, state: Array) -> Values:
        """Take the fluids' current back out of the load of E, just after their rates.

        Return what to take out of those rates: the forces, and what limiting a stage has changed of the flow of charge
        within the cells. The implicit current does not see that change, so it would break Gauss's law.
        """
        values = {own: own.variable.values for own in self.fluids if not own.is_empty}
        found = {own: self._forces.force(own, time, each) for own, each in values.items()}
        if self._maxwell and self._field.electric:
            self._field.electric.load -= self._forces.current(time, values)
            for own, limited in (pair for pair in values.items() if pair[0].limiter and pair[0].limiter.is_gas):
                if self._domain.maximum(not np.shares_memory(limited, state)):
                    found[own] -= self._forces.flow(own, time, self._of(state)[own]) - self._forces.flow(
                        own, time, limited
                    )
        return found

    def left_explicit(self, species: SpeciesSolver, rates: SpeciesRates) -> SpeciesRates:
        """Return those of a species' rates that still bound the step."""
        return (
            replace(rates, plasma=rates.plasma * (not self._maxwell), turning=0.0) if species in self.fluids else rates
        )

    def decay_rates(self, time: float, state: Array) -> tuple[float, float]:
        return self._collisions.decay_rates(time, state)

    def begin(self, time: float, step: float, state: Array) -> None:
        self._collisions.begin(time, step, state)
        self._guess = state.copy()

    def end(self, time: float, state: Array) -> None:
        self._collisions.end(time, state)

    def _current(self, time: float, state: Array) -> Array:
        assert self._maxwell is not None
        return self._maxwell.mass.space.halo.summed(self._forces.current(time, self._of(state)))

    def first_rate(self, time: float, state: Array, rate: Array) -> None:
        if self._maxwell:
            if self._linear:
                self._linear.rate(state, rate)
            rate[self._maxwell.electric] += self._maxwell.mass.solve(self._current(time, state))
        self._load(time, state)
        for (own, values), change in zip(self._of(state).items(), self._of(rate).values(), strict=True):
            change += self._forces.force(own, time, values)
        self._collisions.first_rate(time, state, rate)

    def _pushed(self, time: float, span: float, start: Array, values: Values) -> Values:
        return {own: each + span * self._forces.force(own, time, values[own]) for own, each in self._of(start).items()}

    def _update(self, time: float, span: float, start: Array, values: Values) -> Values:
        """Return the fluids after the force at these values and the loaded fields, and after their collisions."""
        pushed = self._pushed(time, span, start, values)
        if group := self._collisions.fluids:
            collided = [np.empty_like(pushed[own]) for own in group.species]
            group.solve(time, span, [pushed[own] for own in group.species], collided)
            pushed |= zip(group.species, collided, strict=True)
        return pushed

    def _follow_field(self, time: float, span: float, start: Array, state: Array) -> None:
        """Load the fields of a trial state, whose B follows from its E."""
        if self._maxwell and self._waves:
            state[self._maxwell.magnetic] = start[self._maxwell.magnetic] - span * self._maxwell.waves.curl_of(state)
        self._load(time, state)

    def _renew(self, time: float, span: float, start: Array, state: Array) -> Response:
        """Linearise about a trial state."""
        self._load(time, start)
        strongest = self._domain.maximum(np.abs(list(self._field.at_centres(slice(None)).values())[:3]))
        self._follow_field(time, span, start, state)
        values, self._sizes, fields = {own: each.copy() for own, each in self._of(state).items()}, {}, []
        for own, each in values.items():
            push = abs(span * own.acceleration)
            driven = push * strongest / (1 + span * own.plasma_frequency(1.0))
            centres = own.of_state(own.closure.centre(own.hierarchy.state), each)
            speed = max(self._domain.maximum(abs(centres)), own.spread, driven, SLOWEST)
            largest = self._domain.maxima(abs(each).max(axis=(0, 1)).tolist())
            self._sizes[own] = np.maximum(own.closure.typical_sizes(speed), largest)
            fields += [speed / push] if push else []
        if self._response:
            self._response.destroy()
        self._response = Response(self._groups, partial(self._update, time, span, start), values, self._sizes)
        if self._maxwell:
            nudge = max(1e-3 * max(fields), 1e-4 * strongest)  # it must stand out although drag may all but cancel it
            self._response.couple(self._maxwell, self._forces.probe, nudge, span, self._waves)
        self._span, self.renewals = span, self.renewals + 1
        return self._response

    def _correct(self, response: Response, time: float, span: float, start: Array, state: Array) -> None:
        """Take a step of Newton's method, with the approximate Jacobian."""
        values = self._of(state)
        if fields := self._maxwell:
            self._follow_field(time, span, start, state)
        residuals = {own: each - values[own] for own, each in self._update(time, span, start, values).items()}
        for own, change in response.to_residual(residuals).items():
            values[own] += change
        if fields:
            load = self._current(time, state) + (fields.waves.load_of(state) if self._waves else 0)
            load = load + (self._conduction.load(state[fields.electric]) if self._conduction else 0)
            change = response.field_change(span * load + fields.mass.times((start - state)[fields.electric]))
            state[fields.electric] += change
            for own, each in response.to_field(change).items():
                values[own] += each

    def _iterate(self, time: float, span: float, start: Array, state: Array) -> None:
        unknowns = [*self._of(state).values(), *([state[self._maxwell.electric]] if self._maxwell else [])]
        response, first, last = self._response if abs(span - self._span) < 0.05 * span else None, 0.0, np.inf
        history: list[tuple[Array, Array]] = []
        for count in range(1, MOST_ITERATIONS + 1):
            if response is None or not count % PATIENCE:
                response, history = self._renew(time, span, start, state), []
            before = {own: each.copy() for own, each in self._of(state).items()}
            self._correct(response, time, span, start, state)
            self.iterations += 1
            changes = [((each - before[own]) / self._sizes[own]).ravel() for own, each in self._of(state).items()]
            size = self._domain.maximum(abs(change := np.concatenate(changes)))
            first = first or size
            if size <= max(REDUCTION * first, ROUND_OFF) or size == np.inf or last / 2 < size < NEARLY * max(first, 1):
                return  # the monitor tells where a state is not finite
            last, history = size, [*history[-MEMORY:], (np.concatenate([each.ravel() for each in unknowns]), change)]
            mixed = np.split(self._anderson(history), np.cumsum([each.size for each in unknowns[:-1]]))
            for each, values in zip(unknowns, mixed, strict=True):
                each[...] = values.reshape(each.shape)
        raise Breakdown(
            "the implicit oscillations did not converge, as happens where the density or B changes abruptly within a "
            "cell. Refine the mesh, lower time.step, or remove time.implicit_oscillations.",
            "solver",
        )

    def _anderson(self, history: list[tuple[Array, Array]]) -> Array:
        """Return the mean of the iterates whose weights make the same mean of their corrections least."""
        (latest, change), earlier = history[-1], history[:-1]
        if not earlier:
            return latest
        differences = np.array([change - each for _, each in earlier])
        norms = np.sqrt(self._domain.total((differences**2).sum(axis=1))) + 1e-300
        differences /= norms[:, None]
        products = self._domain.total(np.column_stack([differences @ differences.T, differences @ change]))
        weights = np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=1e-12)[0] / norms
        return latest - sum(weight * (latest - each) for weight, (each, _) in zip(weights, earlier, strict=True))

    def solve(self, time: float, span: float, start: Array, state: Array) -> None:
        self.stages += 1
        trial, fields = start.copy(), self._maxwell
        for (own, values), guess in zip(self._of(trial).items(), self._of(self._guess).values(), strict=True):
            moving = np.arange(own.closure.size) != own.closure.density_slot
            values[..., moving] = guess[..., moving]
        if fields:
            trial[fields.electric] = self._guess[fields.electric]
        self._load(time, trial)
        self._iterate(time, span, start, trial)
        self._guess = trial

        if self._collisions:  # once more, for their budgets and for particles
            self._follow_field(time, span, start, trial)
            for values, pushed in zip(
                self._of(state).values(), self._pushed(time, span, start, self._of(trial)).values()
            ):
                values[...] = pushed
            self._collisions.solve(time, span, state.copy(), state)
        for values, solved in zip(self._of(state).values(), self._of(trial).values(), strict=True):
            values[...] = solved
        if fields:  # from the current itself, so that Gauss's law does not depend on the iteration
            state[fields.electric] += span * fields.mass.solve(self._current(time, state))
            if self._linear:
                self._linear.solve(1 / span, state[: fields.size] / span, state[: fields.size])
