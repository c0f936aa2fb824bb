"""A weak form as UFL, assembled by Firedrake. This is the definition of the method."""

from collections.abc import Sequence
from typing import Any

import firedrake
import numpy as np
import ufl
from firedrake.assemble import get_assembler

from femom.fem.domain import Domain
from femom.fem.reference import Array
from femom.codegen import weak_form as variables
from femom.codegen.weak_form import LocalFields, WeakForm, bind
from femom.symbolic.expression import Scalar, evaluate, is_zero


def _weighted(values: Sequence[Scalar], tests: Any) -> Any:
    return sum(value * tests[k] for k, value in enumerate(values) if not is_zero(value))


def _integral(integrand: Scalar, measure: Any) -> Any:
    return 0 if is_zero(integrand) else integrand * measure


class _Assembler:
    """Assembles one linear form, again and again, into the same cofunction."""

    def __init__(self, form: Any, space: Any) -> None:
        self._result = firedrake.Cofunction(space.dual())
        self._assembler = None if is_zero(form) else get_assembler(form)

    def __call__(self) -> Any:
        if self._assembler:
            self._assembler.assemble(tensor=self._result)
        return self._result


class AssembledOperator:
    def __init__(self, form: WeakForm, domain: Domain, fields: LocalFields) -> None:
        self._form, self._domain, self._fields = form, domain, fields
        mesh = domain.mesh.firedrake
        self._time = firedrake.Constant(0.0)
        self._space = firedrake.VectorFunctionSpace(mesh, domain.reference.element, dim=max(form.size, 1))
        self._state = firedrake.Function(self._space)
        self._nodes = self._space.cell_node_list[: domain.cell_count]
        self._position = firedrake.SpatialCoordinate(mesh)
        self._copies = []
        self._values = self._at(self._state, self._position)
        for space, local, names in (
            (fields.electric_space, fields.electric, variables.ELECTRIC_FIELD),
            (fields.magnetic_space, fields.magnetic, variables.MAGNETIC_FIELD),
        ):
            if space is not None:
                self._copies.append((firedrake.Function(space.firedrake), local[: space.size]))
                self._values |= bind(names, self._copies[-1][0])
        for c, row in enumerate(variables.gradient(form.differentiated, domain.dimension)):
            self._values |= bind(row, ufl.grad(self._state[c]))

        totals = [(evaluate(form.totals, self._values), domain.dx)]
        if form.source:
            self._rate = _Assembler(self._cell_terms() + self._facet_terms() + self._wall_terms(totals), self._space)
            self._inverse_mass = self._invert_mass()
        self._current = None
        if fields.electric_space is not None:
            space = fields.electric_space.firedrake
            load = _weighted(evaluate(form.current, self._values), firedrake.TestFunction(space))
            self._current = None if is_zero(load) else _Assembler(load * domain.dx, space)
        self._totals = self._totals_assembler(totals)

    def _at(self, state: Any, position: Any) -> dict[str, Scalar]:
        coordinates = {"xyz"[axis]: position[axis] for axis in range(self._domain.dimension)}
        return {**bind(variables.inside(self._form.size), state), **coordinates, "t": self._time}

    def _cell_terms(self) -> Any:
        """(source, w) + (flux, ∇w)"""
        test = firedrake.TestFunction(self._space)
        rows = [*self._form.source, *(entry for row in self._form.flux for entry in row)]
        tests = [test[c] for c in range(self._form.size)]
        tests += [each.dx(axis) for each in tests for axis in range(self._domain.dimension)]
        return _integral(_weighted(evaluate(rows, self._values), tests), self._domain.dx)

    def _facet_terms(self) -> Any:
        """−∫ crossing (w⁺ − w⁻) + shared (w⁺ + w⁻) over interior facets"""
        form, mesh, test = self._form, self._domain.mesh.firedrake, firedrake.TestFunction(self._space)
        values = {
            **self._at(self._state("+"), self._position("+")),
            **bind(variables.outside(form.size), self._state("-")),
            **bind(variables.normal(self._domain.dimension), firedrake.FacetNormal(mesh)("+")),
        }
        terms = evaluate([*form.crossing, *form.shared], values)
        integrand = _weighted(terms[: form.size], test("+") - test("-")) + _weighted(
            terms[form.size :], 2 * ufl.avg(test)
        )
        return _integral(-integrand, firedrake.dS(domain=mesh, degree=self._domain.reference.rule.degree))

    def _wall_terms(self, totals: list[Any]) -> Any:
        """−∫ (crossing + shared) w over each wall, with the wall's state outside. Also lists the walls' totals."""
        form, mesh, result = self._form, self._domain.mesh.firedrake, 0
        values = {**self._values, **bind(variables.normal(self._domain.dimension), firedrake.FacetNormal(mesh))}
        for wall in form.walls:
            leaving = [0 if c in wall.sealed else form.crossing[c] + form.shared[c] for c in range(form.size)]
            leaving = evaluate(evaluate(leaving, bind(variables.outside(form.size), wall.outside)), values)
            measure = firedrake.ds(wall.markers, domain=mesh, degree=self._domain.reference.rule.degree)
            result += _integral(-_weighted(leaving, firedrake.TestFunction(self._space)), measure)
            totals.append((evaluate(wall.totals, {**values, **bind(variables.outflow(form.size), leaving)}), measure))
        return result

    def _totals_assembler(self, groups: list[Any]) -> _Assembler | None:
        """All totals in one form: tested against constants on each cell, they stay this rank's own."""
        count = sum(len(integrands) for integrands, _ in groups)
        if not count:
            return None
        element = self._domain.reference.make_element("DG", 0)
        space = firedrake.VectorFunctionSpace(self._domain.mesh.firedrake, element, dim=count)
        test = firedrake.TestFunction(space)
        tests = (test[k] for k in range(count))
        return _Assembler(
            sum(
                _integral(_weighted(integrands, [next(tests) for _ in integrands]), measure)
                for integrands, measure in groups
            ),
            space,
        )

    def _invert_mass(self) -> Any:
        """The mass matrix is block diagonal, and the same for every component."""
        scalar = firedrake.FunctionSpace(self._domain.mesh.firedrake, self._domain.reference.element)
        mass = firedrake.TrialFunction(scalar) * firedrake.TestFunction(scalar) * self._domain.dx
        matrix = firedrake.assemble(mass, mat_type="aij").petscmat
        starts, _, entries = matrix.getValuesCSR()
        columns = np.argsort(np.argsort(self._nodes, axis=1), axis=1)  # each row's entries are in ascending order
        return np.linalg.inv(entries[starts[self._nodes][:, :, None] + columns[:, None, :]])

    def __call__(self, time: float, state: Array | None = None, rate: Array | None = None) -> Array:
        size = self._form.size
        self._fields.wait()
        self._time.assign(time)
        for function, owned in self._copies:
            with function.dat.vec_wo as vector:
                vector.array_w[:] = owned
        if state is not None:
            self._state.dat.data_wo.reshape(-1, size)[self._nodes] = state.reshape(*self._nodes.shape, size)
        if rate is not None:
            load = self._rate().dat.data_ro.reshape(-1, size)[self._nodes]
            np.matmul(self._inverse_mass, load, out=rate.reshape(load.shape))
        if self._current:
            with self._current().dat.vec_ro as vector:
                self._fields.current[: vector.local_size] += vector.array_r
        return np.atleast_1d(self._totals().dat.data_ro.sum(axis=0)) if self._totals else np.zeros(0)
