"""The sources that make given functions solve the system, whatever its terms are.

For femom's own terms they come from the strong form of the integrals over cells alone. So a study also tests that the
terms on facets are consistent. The user's terms, whose natural conditions the solution need not meet, are taken whole.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from math import prod

import firedrake
import numpy as np
import ufl
from ufl import Form, inner
from ufl.algorithms import expand_derivatives

from femom import firedrake_internals
from femom.arrays import Array
from femom.codegen.variables import FieldVariable, Variable
from femom.coupling.context import Context
from femom.fem.cell_data import CellData
from femom.fields.electrostatic import Electrostatics
from femom.fields.maxwell import MaxwellEquations
from femom.fluids.species import FluidSpecies
from femom.physics.indices import AXES
from femom.physics.revolution import divergence
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import Scalar, building_graphs
from femom.symbolic.external import calls
from femom.symbolic.tracing import POSITION, TIME
from femom.system.compiled import Compiled
from femom.system.component import Component
from femom.system.drivers import Driver, drivers_of
from femom.system.local import LocalForms
from femom.system.pointwise import terminals, vanishes
from femom.system.semidiscretization import equations_of
from femom.system.terms import Tag, Term, procedure
from femom.system.unknowns import Algebraic, FieldUnknown, Unknown
from femom.user.fields import DeclaredField


class ManufacturedSources(Component):
    def __init__(self, context: Context) -> None:
        self._context, self._domain, self._others = context, context.domain, list(context.components)
        self._solution, scales, field = context.problem.manufactured or {}, context.scales, context.field
        electric, magnetic = ([self._solution.get(name + axis, 0) for axis in AXES] for name in "EB")
        self._electric = scales.to_solver(electric, scales.electric)
        self._exact: dict[Variable, list[Scalar]] = dict(
            zip(field.solved, (self._electric, scales.to_solver(magnetic, scales.magnetic)))
        )
        for fluid in context.all(FluidSpecies):
            self._exact[fluid.variable] = fluid.state_of(fluid.scaled(context.problem.inflow("default", fluid.model)))
        for declared in context.all(DeclaredField):
            value = scales.to_solver([self._solution.get(declared.model.name, 0)])
            self._exact[declared.variable] = self._exact[declared.copies.value] = value
        self._potentials = [electrostatic.potential.variable for electrostatic in context.all(Electrostatics)]
        self._drivers: list[Driver] = []

    def _value(self, variable: Variable, component: int, axes: tuple[int, ...], rate: bool = False) -> Scalar:
        if variable in self._potentials:  # only its gradient is given
            value, axes = -self._electric[axes[0]], axes[1:]
        else:
            value = self._exact[variable][component] if variable in self._exact else 0
        return reduce(
            lambda value, by: derivative([value], by)[0], [*(POSITION[a] for a in axes), *[TIME] * rate], value
        )

    def _source(self, unknown: Unknown, variable: Variable, terms: Sequence[Term]) -> Form:
        """Return (∂t q, w) less all terms, at the solution."""
        context, domain, at = self._context, self._domain, self._context.field.pointwise
        local, rates = (LocalForms(context.variables, partial(self._value, rate=rate)) for rate in (False, True))
        size, mass = prod(variable.test.ufl_shape), unknown.mass()
        strong = [(rates.factors(mass) if mass else {}).get((c, None), 0) for c in range(size)]
        fluxes: list[list[Scalar]] = [[0] * domain.dimension for _ in range(size)]
        for term in (term for term in terms if Tag.USER not in term.tags):
            for (c, axis), factor in local.factors(term).items():
                if axis is None:
                    strong[c] -= factor
                else:
                    fluxes[c][axis] += factor
        strong = [value + divergence(flux, domain.radial_axis) for value, flux in zip(strong, fluxes, strict=True)]
        w, where = (
            variable.test if variable.test.ufl_shape else ufl.as_vector([variable.test]),
            getattr(variable, "domain", domain),
        )
        form = inner(at(strong), w) * where.dx
        if isinstance(variable, FieldVariable) and calls([value for flux in fluxes for value in flux], CellData):
            form -= (
                inner(ufl.jump(ufl.as_matrix([list(at(flux)) for flux in fluxes]), at.normal), ufl.avg(w)) * domain.dS
            )  # between materials
        if unknown is context.field.ampere:
            self._drivers = drivers_of(
                "the manufactured current", strong, None, True, context.all(MaxwellEquations)[0].safety
            )
        exact = {
            each.function: at(values) if each.function.ufl_shape else at.scalar(values[0])
            for each, values in self._exact.items()
        }
        for term in (term for term in terms if Tag.USER in term.tags):
            form -= expand_derivatives(ufl.replace(term.form, exact))
        return form

    @cached_property
    @building_graphs()
    def terms(self) -> list[Term]:
        unknowns = [unknown for component in self._others for unknown in component.unknowns]
        equations = equations_of(unknowns, [term for component in self._others for term in component.terms])
        found = []
        for unknown in unknowns:
            own = [
                term
                for term in equations
                if term.unknown is unknown and term.form is not None and Tag.STABILISING not in term.tags
            ]
            if unknown.variable is None or vanishes(form := self._source(unknown, unknown.variable, own)):
                continue
            label = f"{unknown.name}/manufactured"
            if unknown.variable in self._context.variables.unknowns:
                inspect = (
                    self._context.all(MaxwellEquations)[0].leave_charge
                    if unknown is self._context.field.ampere
                    else None
                )
                found.append(Term(label, unknown, form, Compiled(self._context.compiler, inspect)))
            elif isinstance(unknown, Algebraic):
                unknown.forcings.append(self._assembler(form))
            else:
                found.append(Term(label, unknown, form, procedure(partial(self._add, unknown, self._assembler(form)))))
        return found

    def _assembler(self, form: Form) -> Callable[[float], Array]:
        """Return what assembles a form for a continuous scalar at a time."""
        result, used = firedrake.Cofunction(form.arguments()[0].function_space().dual()), terminals([form])
        assemble = firedrake_internals.repeated_assembly(form, result)

        def load(time: float) -> Array:
            self._context.variables.update(time, used)
            assemble()
            return np.array(result.dat.data_ro)

        return load

    @staticmethod
    def _add(unknown: Unknown, load: Callable[[float], Array], time: float, state: Array, rate: Array) -> None:
        target = unknown.variable.load[: unknown.size] if isinstance(unknown, FieldUnknown) else rate[unknown.block]
        target += load(time)

    def drivers(self) -> list[Driver]:
        return self._drivers


def manufactured_sources(context: Context) -> list[Component]:
    return [ManufacturedSources(context)] if context.problem.manufactured else []
