"""The terms that a user adds to the equations, with their share of the budgets and of Gauss's law."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
import ufl

from femom.arrays import Array
from femom.codegen.lowering import LabelledForm
from femom.codegen.operators import FormCompiler, Operator
from femom.codegen.variables import FieldVariable
from femom.coupling.fields import ElectromagneticField
from femom.coupling.species import SpeciesSolver
from femom.errors import InputError, suggestion
from femom.fem.user_mesh import UserMesh
from femom.fields.base import FieldSolver
from femom.fields.maxwell import MaxwellSolver
from femom.fluids.species import FluidSolver
from femom.physics.indices import AXES
from femom.physics.units import Scales
from femom.problem.terms import Term
from femom.symbolic.calculus import directional_derivative
from femom.system.budget import BudgetTerm
from femom.user.rewriting import Rewriter, checked_form
from femom.user.state import State


@dataclass
class _Applied:
    """A term's operator, what it acts on, and the places of its energy and mass among the budget terms."""

    operator: Operator
    target: FieldVariable | FluidSolver
    places: list[int]


class UserTerms:
    """Each term is an operator of its own, so that its power is known, and one that is not tuned slows no other."""

    def __init__(
        self,
        terms: Sequence[Term],
        state: State,
        rewriter: Rewriter,
        user_mesh: UserMesh,
        fields: FieldSolver,
        field: ElectromagneticField,
        species: Sequence[SpeciesSolver],
        scales: Scales,
        compiler: FormCompiler,
    ) -> None:
        self._state, self._rewriter, self._fields, self._field = state, rewriter, fields, field
        self._species, self._scales, self._compiler = species, scales, compiler
        self.budget_terms: list[BudgetTerm] = []
        self._applied: list[_Applied] = []
        self.given_forms: dict[str, Any] = {}  # on the user's mesh, by label
        for term in terms:
            label = f"the term '{term.name}'"
            self._check_equation(term.equation, label)
            form = checked_form(
                term.form, (state, firedrake.TestFunction(state.space(term.equation))), label, user_mesh
            )
            self.given_forms[term.label] = form
            if form.integrals():
                build = self._on_field if state.species_of(term.equation) is None else self._on_fluid
                self._applied.append(build(term, form, label))
        used = {each for applied in self._applied for each in applied.operator.terms[0].form.coefficients()}
        self._read = [each for each in species if terms and each.variable.function in used]
        self.depend_on_state = bool(self._read) or any(each.function in used for each in field.solved)

    def __bool__(self) -> bool:
        return bool(self._applied)

    def _check_equation(self, equation: str, label: str) -> None:
        def is_evolved(name: str) -> bool:
            species = self._state.species_of(name)
            return isinstance(self._fields, MaxwellSolver) if species is None else isinstance(species, FluidSolver)

        known = [name for name in self._state if is_evolved(name)]
        if equation in self._state and equation not in known:
            cure = (
                "Use femom.Maxwell()"
                if self._state.species_of(equation) is None
                else "Use a fluid, or a law of your own"
            )
            raise InputError(f"{label} is for {equation}, which has no equation for its rate in this run. {cure}.")
        if equation not in known:
            raise InputError(f"{label} is for the unknown equation '{equation}'. {suggestion(equation, known)}")

    def _place(self, term: BudgetTerm) -> int:
        if term not in self.budget_terms:
            self.budget_terms.append(term)
        return self.budget_terms.index(term)

    def _on_field(self, term: Term, form: Any, label: str) -> _Applied:
        scales, electric = self._scales, term.equation[0] == "E"
        variable = self._field.electric if electric else self._field.magnetic
        assert variable is not None
        test = variable.test if term.equation in ("E", "B") else variable.test[AXES.index(term.equation[1])]
        unit = scales.time / scales.volume / (scales.electric if electric else scales.magnetic)
        test = test if electric else self._field.medium.reluctivity.ufl * test  # as the rest of Faraday's law
        operator = self._compiler.operator([LabelledForm(term.label, self._rewriter(form, label, unit * test))])
        return _Applied(operator, variable, [self._place(BudgetTerm("energy", term.name, "fields"))])

    def _on_fluid(self, term: Term, form: Any, label: str) -> _Applied:
        """∂t q = s becomes ∂t U = (∂U/∂q) s. Testing that with ∂ε/∂U gives its power, and with ∂n/∂U its mass."""
        fluid = self._state.species_of(term.equation)
        assert isinstance(fluid, FluidSolver)
        hierarchy, at, unit = fluid.hierarchy, fluid.as_ufl.at, self._scales.time / self._scales.volume
        changes = [
            [0] * fluid.closure.size if name is None else fluid.state_change(name.removeprefix(f"{fluid.name}."))
            for name in self._state.components(term.equation)
        ]

        def tested_with(entries: list[Any]) -> Any:
            return self._rewriter(
                form, label, unit * (ufl.as_vector(entries) if len(entries) > 1 else entries[0]), domain=fluid.domain
            )

        powers = [directional_derivative([hierarchy.energy], dict(zip(hierarchy.state, each)))[0] for each in changes]
        totals = [
            tested_with(list(fluid.inertia * at(powers))),
            tested_with(list(at([each[fluid.closure.density_slot] for each in changes]))),
        ]
        rate = tested_with([ufl.inner(at(each), fluid.variable.test) for each in changes])
        places = [self._place(BudgetTerm(quantity, term.name, fluid.name)) for quantity in ("energy", "mass")]
        return _Applied(self._compiler.operator([LabelledForm(term.label, rate, totals)]), fluid, places)

    def involving(self, fluid: FluidSolver) -> list[str]:
        """Return the labels of the terms that act on a fluid, or read it."""
        terms = [(each.target, each.operator.terms[0]) for each in self._applied]
        return [term.label for on, term in terms if on is fluid or fluid.variable.function in term.form.coefficients()]

    def operators(self) -> list[Operator]:
        return [each.operator for each in self._applied]

    def rebuild(self) -> None:
        """Make the operators anew, since they keep tables of the Functions in their forms."""
        for each in self._applied:
            each.operator = self._compiler.operator(each.operator.terms)

    def add_rates(self, time: float, blocks: Sequence[slice], state: Array, rate: Array, budget: Array) -> None:
        """Add to the fluids' rates and the budget terms, and hand the field solver its sources."""
        block_of = dict(zip(self._species, blocks))
        for species in self._read:
            species.variable.values = species.nodal(state[block_of[species]])
        for each in self._applied:
            if isinstance(each.target, FieldVariable):
                assert isinstance(self._fields, MaxwellSolver)
                budget[each.places[0]] += self._fields.add_source(each.operator, each.target, time)
                continue
            fluid, own = each.target, np.empty(each.target.size)
            fluid.variable.values = fluid.nodal(state[block_of[fluid]])
            budget[each.places] += each.operator(time, own)
            rate[block_of[fluid]] += own
            if fluid.charge and self._field.potential_space:
                budget[each.places[0]] += self._fields.create_charge(fluid.charge_load(own))
