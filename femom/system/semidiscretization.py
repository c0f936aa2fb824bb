"""The components of a simulation as one system of differential and algebraic equations, M du/dt = F(t, u)."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, reduce

import numpy as np
from ufl import Form

from femom.arrays import Array
from femom.codegen.variables import Variable, Variables
from femom.system.budget import History, Ledger
from femom.system.component import Component, Rates
from femom.system.driving import Driving
from femom.system.evaluation import Evaluation, Mode
from femom.system.pointwise import terminals
from femom.system.terms import Tag, Term
from femom.system.unknowns import Algebraic, Unknown


class Semidiscretization:
    """`state` is this rank's present state: the blocks of all unknowns, end to end.

    The first component is the model of the fields. All methods are collective.
    """

    def __init__(self, components: Sequence[Component], variables: Variables, ledger: Ledger, history: History) -> None:
        self.components, self.variables, self.ledger, self.history = components, variables, ledger, history
        self.domain = variables.domain
        self.unknowns = [*(unknown for component in components for unknown in component.unknowns), ledger]
        self.terms = [term for component in components for term in component.terms]
        self._programs: dict[object, Evaluation] = {}
        self.version = 0
        self.state = self.assemble(component.initial_values() for component in components)
        for component in components:
            component.initialize(self, self.state)
        history.initial_energy = self.energy(0.0, self.state)

    def assemble(self, parts: Iterable[Mapping[Unknown, Array]]) -> Array:
        """Return the state that has these blocks, which set the sizes of their unknowns, and is otherwise zero."""
        blocks, end = {unknown: block for part in parts for unknown, block in part.items()}, 0
        for unknown in self.unknowns:
            unknown.size = len(blocks[unknown]) if unknown in blocks else unknown.size
            unknown.block = slice(end, end := end + unknown.size)
        self.recompile()
        return np.concatenate([blocks.get(unknown, np.zeros(unknown.size)) for unknown in self.unknowns])

    def replace(self, unknown: Unknown, block: Array) -> None:
        """Put a block in the present state. If its size differs on any rank, the state is another array afterwards."""
        if self.domain.maximum(len(block) != unknown.size):
            self.state = self.assemble(
                [{unknown: self.state[unknown.block] for unknown in self.unknowns}, {unknown: block}]
            )
        else:
            self.state[unknown.block] = block

    def recompile(self) -> None:
        """Drop all programs, since a block has moved or a term has changed."""
        self._programs.clear()
        self.version += 1

    def refresh(self) -> bool:
        """Take in the user's changes to Functions and Constants, and return whether a term has changed."""
        if changed := any([component.refresh() for component in self.components]):
            self.recompile()
            self.__dict__.pop("driving", None)
        return changed

    @property
    def count(self) -> int:
        """This rank's degrees of freedom."""
        return sum(unknown.count for unknown in self.unknowns)

    def select(self, tags: Tag | None = None, without: Tag = Tag.NONE) -> list[Term]:
        """Return the terms that have one of some tags, or any tags, and none of some others."""
        active = [term for term in self.terms if not term.is_idle()]
        chosen = [t for t in active if (tags is None or t.tags & tags) and not (t.tags & without or t.follows)]
        present = reduce(Tag.__or__, [term.tags for term in chosen], Tag.NONE)
        return [term for term in active if term in chosen or term.follows & present]

    def split(self, stiff: bool) -> tuple[list[Term], list[Term]]:
        """Return the explicit and the implicit terms of an IMEX step, with the `stiff` ones among the latter or not."""
        tags = Tag.IMPLICIT | Tag.STIFF if stiff else Tag.IMPLICIT
        implicit = self.select(tags)
        companions = dict.fromkeys(term.companion for term in implicit if term.companion)
        return [*self.select(without=tags), *companions], implicit

    def program(self, terms: Sequence[Term] | None, mode: Mode, wanted: tuple[Variable, ...] = ()) -> Evaluation:
        """Return the function `(time, state, rate)` that evaluates some terms."""
        key = terms if terms is None else tuple(terms), mode, wanted
        if key not in self._programs:
            self._programs[key] = Evaluation(self, terms, mode, wanted, Evaluation(self, terms, mode, wanted))
        return self._programs[key]

    def rate(self, time: float, state: Array, terms: Sequence[Term] | None = None, mode: Mode = Mode()) -> Array:  # noqa: B008
        """Return du/dt by some terms, or by all."""
        self.program(self.select() if terms is None else terms, mode)(time, state, rate := np.empty_like(state))
        return rate

    def load(self, time: float, state: Array, wanted: tuple[Variable, ...] = ()) -> None:
        """Give the fields, and these further variables, the values that they have in a state."""
        self.program(None, Mode(), wanted)(time, state, state)

    def update_functions(self, time: float, state: Array, forms: Iterable[Form]) -> None:
        """Give the Functions and Constants in some forms the values of a state, for Firedrake to read."""
        used = terminals(forms)
        self.load(time, state, tuple(variable for variable in self.variables.derived if variable.function in used))
        self.variables.update(time, used)

    def forms(self, time: float) -> dict[str, Form]:
        """Return the form of each term by its label, with the present state in its Functions."""
        forms = {term.label: term.form for term in equations_of(self.unknowns, self.terms) if term.form is not None}
        self.rate(time, self.state, mode=Mode(weak=True))  # some algebraic unknowns are solved for among the terms
        self.update_functions(time, self.state, forms.values())
        return forms

    def step_limits(self, time: float, state: Array) -> Rates:
        rates = Rates(waves=self.wave_frequency)
        self.load(time, state)
        for component in self.components:
            component.limit_step(self, time, state, rates)
        rates.transport = max([rates.transport, *(later(rates.transport) for later in rates.anticipated)])
        rates.stiff, rates.slowest = self.decay_rates(time, state)
        return rates

    @cached_property
    def wave_frequency(self) -> float:
        """The highest frequency of the explicit waves."""
        return reduce(lambda frequency, component: component.limit_waves(frequency), self.components, 0.0)

    def decay_rates(self, time: float, state: Array) -> tuple[float, float]:
        """Return the fastest and the slowest decay among the stiff terms."""
        fastest, slowest = zip(*(component.decay_rates(time, state) for component in self.components))
        return max(fastest), min(slowest)

    @cached_property
    def driving(self) -> Driving:
        drivers = [driver for component in self.components for driver in component.drivers()]
        return Driving(self.domain, drivers, any(component.limits_follow_time() for component in self.components))

    def field_size(self, time: float) -> float:
        """Return the root mean square of the present fields, which given ones are weighed against."""
        self.load(time, self.state)
        return float(np.sqrt(2 * self.components[0].energy(time, self.state) / self.domain.volume))

    def error_scales(self, time: float, state: Array, implicit: bool) -> Array:
        """Return what to measure the error of each entry against."""
        self.load(time, state)
        energy = sum(component.signal_energy(state) for component in self.components)
        energy = max(energy, 1e-12 * self.driving.impulse**2 * self.domain.volume) or 1e-24  # as a source sets in
        scales = np.full(len(state), np.inf)
        for component in self.components:
            component.error_scales(state, energy, implicit, scales)
        return scales

    def energy(self, time: float, state: Array) -> float:
        self.load(time, state)
        return float(sum(component.energy(time, state) for component in self.components))

    def expected_energy(self, state: Array) -> float:
        """Return the initial energy plus all that the budgets have counted since."""
        gains = [total for budget, total in self.ledger.totals(state).items() if budget.quantity == "energy"]
        return self.history.initial_energy + sum(gains)


def equations_of(unknowns: Iterable[Unknown], terms: Sequence[Term]) -> list[Term]:
    """Return some terms without those that only count, and with the equations of the algebraic unknowns."""
    terms = [term for term in terms if Tag.BOOKKEEPING not in term.tags]
    return terms + [term for unknown in unknowns if isinstance(unknown, Algebraic) for term in unknown.equation(terms)]
