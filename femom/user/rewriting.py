"""Checking a user's form, and rewriting it on the solver's mesh and variables."""

from collections.abc import Callable
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import compute_form_data
from ufl.algorithms.apply_algebra_lowering import LowerCompoundAlgebra
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.domain import extract_domains

from femom import firedrake_internals
from femom.coupling.context import Context
from femom.errors import InputError
from femom.fem.domain import Domain
from femom.fem.measures import radial_axis
from femom.fem.user_mesh import Fingerprint, UserMesh
from femom.fields import forms as maxwell
from femom.physics.revolution import with_spreading
from femom.user.state import State

LENGTHS = (
    "CellDiameter",
    "Circumradius",
    "MinCellEdgeLength",
    "MaxCellEdgeLength",
    "MinFacetEdgeLength",
    "MaxFacetEdgeLength",
)


class _ThreeVectorCalculus(LowerCompoundAlgebra):
    """E and B have three components on any mesh, and nothing varies along the axes that the mesh lacks."""

    def __init__(self, dx: Any) -> None:
        super().__init__()
        self._dx = dx

    def curl(self, node: Any, field: Any) -> Any:
        return maxwell.curl(field, self._dx) if field.ufl_shape == (3,) else super().curl(node, field)

    def div(self, node: Any, field: Any) -> Any:
        radial = radial_axis(self._dx)
        if field.ufl_shape != (3,) and (radial is None or len(field.ufl_shape) > 1):
            return super().div(node, field)
        position = ufl.SpatialCoordinate(extract_domains(field)[0])
        plane = sum(ufl.grad(field)[axis, axis] for axis in range(len(position)))
        return plane if radial is None else with_spreading(plane, field, radial, position[radial])


def checked_form(function: Callable[..., Any], arguments: tuple[Any, ...], label: str, user_mesh: UserMesh) -> Any:
    """Call a user's function on the state, and on a test function if it is a term's. Return its form, in gradients."""
    tests = arguments[1:]
    shapes = "; w has three components" if tests and tests[0].ufl_shape else "; w is a scalar" * len(tests)
    example = 'lambda state, w: -inner(state["E"], w) * dx' if tests else 'lambda state: state["E"][2]**2 * dx'
    try:
        form = function(*arguments)
        if not isinstance(form, ufl.Form):
            found = "an expression without a measure" if isinstance(form, classes.Expr) else f"a {type(form).__name__}"
            raise InputError(f"its function returns {found}, and not a UFL form. Write it as in {example}.")
        for mesh in extract_domains(form):
            if mesh is not user_mesh.firedrake:
                user_mesh.length_unit_of(None, "a part of its form")
        if form.arguments() != tests:
            wanted = "be linear in the w that it is given, and have no other" if tests else "be a functional, with no"
            raise InputError(f"its form must {wanted} test or trial function, as in {example}.")
        form = apply_derivatives(map_integrand_dags(_ThreeVectorCalculus(user_mesh.domain.dx), form))
        compute_form_data(form)  # for UFL's own checks of linearity and restrictions
        return form
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    except (ValueError, TypeError, IndexError, ArityMismatch) as error:
        reason = " ".join(str(error).split())[:200].rstrip(".")
        if "Multiple domains" in reason:
            user_mesh.length_unit_of(None, f"{label}: a part of its form")
        if "missing an integration domain" in reason:
            raise InputError(
                f"{label}: an integrand is constant or zero, so UFL cannot tell its mesh. Write dx(state.mesh)."
            ) from None
        raise InputError(
            f"{label}: its form cannot be made ({type(error).__name__}: {reason}). Check its shapes and its arguments, "
            f"as in {example}{shapes}."
        ) from error


class Rewriter:
    """Moves forms from the user's mesh to the solver's. Their values stay in the user's units."""

    def __init__(self, context: Context, whole: bool = False) -> None:
        """With `whole`, a fluid's moments include the particles that it has handed over."""
        self.state, self._whole, self._own_constants = State(context), whole, context.variables.signals
        self._user_mesh, self._domain = context.user_mesh, context.domain
        self._copies: dict[Any, Any] = {}
        self._originals = Fingerprint(self._domain.comm)

    def refresh(self) -> bool:
        """Copy changed Functions again, and return whether any Function or Constant has changed. Collective."""
        changed = self._originals.changed()
        for function, label in changed:
            if function in self._copies:
                self._user_mesh.copy_in(function, label, self._copies[function])
        return bool(changed)

    def _copy(self, function: Any, label: str) -> Any:
        if function not in self._copies:
            self._copies[function] = self._user_mesh.copy_in(function, label)
            self._originals.watch(function, label)
        entries = np.empty(self._copies[function].ufl_shape, dtype=object)
        entries[:] = list(self._copies[function])
        return ufl.as_tensor(entries.reshape(function.ufl_shape).tolist()) if function.ufl_shape else entries[0]

    def _terminal(self, node: Any, test: Any, label: str) -> Any:
        mesh, kind, dimension = self._domain.mesh, type(node).__name__, self._domain.dimension
        if isinstance(node, classes.Argument):
            return test
        if isinstance(node, classes.Coefficient):
            quantity = self.state.on_solver_mesh(node, self._whole)
            return self._copy(node, label) if quantity is None else quantity
        if isinstance(node, firedrake.Constant) and node not in self._own_constants:
            self._originals.watch(node, label)
        if not isinstance(node, classes.GeometricQuantity):
            return node
        powers = {"FacetNormal": 0, "FacetArea": dimension - 1, "CellVolume": dimension, "SpatialCoordinate": 1}
        if kind not in (*powers, *LENGTHS):
            raise InputError(f"{label} uses {kind}, which depends on the numbering of cells. Interpolate it first.")
        return mesh.length_unit ** powers.get(kind, 1) * type(node)(mesh.firedrake)

    def _region(self, number: int, label: str) -> Any:
        """Return the indicator of the cells with a marker."""
        mesh = self._user_mesh.firedrake
        indicator = firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0))
        nodes = firedrake_internals.cell_nodes(indicator.function_space(), halo=True)
        indicator.dat.data_wo_with_halos[nodes[firedrake_internals.marked_cells(mesh, number)]] = 1
        if not self._domain.total(indicator.dat.data_ro.sum()):
            raise InputError(
                f"{label} integrates over dx({number}), but no cell has that marker. Correct it, or multiply by a "
                "conditional or an indicator Function."
            )
        return self._copy(indicator, label)

    def _measure(self, integral: Any, domain: Domain, dx: Any, label: str) -> tuple[Any, Any]:
        """Return the solver's measure, or None if it is empty, and the factor that makes it the user's."""
        mesh, chosen = self._domain.mesh, integral.subdomain_id()
        measure = {"cell": dx, "exterior_facet": domain.ds, "interior_facet": domain.dS}.get(integral.integral_type())
        if measure is None or (measure is domain.dS and chosen != "everywhere") or chosen == "otherwise":
            raise InputError(
                f"{label} may integrate over dx, ds and all of dS. For a part of dS, multiply by a conditional."
            )
        factor = mesh.length_unit ** (domain.dimension + (domain.radial_axis is not None) - (measure is not dx))
        if measure is dx and chosen != "everywhere":
            factor = factor * self._region(chosen, label)
        elif measure is domain.ds:
            # On a mesh that femom made, `ds` takes markers, and the numbers of boundaries are not always such.
            is_marker = self._user_mesh.has_solver_markers and chosen in mesh.markers
            markers = (
                mesh.markers if chosen == "everywhere" else (chosen,) if is_marker else mesh.boundary(chosen).markers
            )
            measure = domain.ds_on(markers) if markers else None
        own = integral.metadata()
        return measure(metadata=own) if own and measure is not None else measure, factor

    def __call__(self, form: Any, label: str, test: Any = None, dx: Any = None, domain: Domain | None = None) -> Any:
        """Return a `checked_form` with `test` for its test function. `dx` replaces the solver's own rule in cells.

        `domain` confines it to where a species may be.
        """
        domain = domain or self._domain
        rules, integrals = _Rules(lambda node: self._terminal(node, test, label), self._domain.mesh.length_unit), []
        for integral in form.integrals():
            measure, factor = self._measure(integral, domain, domain.dx if dx is None else dx, label)
            if measure is not None:
                integrals += (factor * map_expr_dag(rules, integral.integrand()) * measure).integrals()
        return ufl.Form(integrals)


class _Rules(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def __init__(self, terminal: Callable[[Any], Any], length_unit: float) -> None:
        self._terminal, self._length_unit = terminal, length_unit
        super().__init__()

    def terminal(self, node: Any) -> Any:
        return self._terminal(node)

    def grad(self, node: Any, operand: Any) -> Any:
        return ufl.grad(operand) / self._length_unit if extract_domains(operand) else ufl.zero(*node.ufl_shape)
