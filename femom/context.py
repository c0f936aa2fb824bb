"""What the fields and every species share: the mesh, the scales, the walls, and the means to build operators."""

from dataclasses import dataclass
from typing import Any

from femom.errors import InputError
from femom.fem.domain import Domain
from femom.fem.solvers import DIRECT_LIMIT, Options, factorisation
from femom.fem.space import ELECTRIC, MAGNETIC, POTENTIAL, Space
from femom.codegen.assembled import AssembledOperator
from femom.codegen.compiler import CompileError
from femom.codegen.cells import TunedOperator
from femom.codegen.weak_form import ELECTRIC_FIELD, MAGNETIC_FIELD, LocalFields, Operator, WeakForm, bind
from femom.mesh import Mesh
from femom.problem.fields import Boundary, Maxwell, SelfConsistent
from femom.problem.problem import Problem
from femom.parallel import warn
from femom.symbolic.expression import Scalar, is_zero
from femom.physics.units import UNITS, Scales


@dataclass(frozen=True)
class Side:
    """A part of the boundary, under the key that the user gave it."""

    key: Any
    markers: tuple[int, ...]
    conditions: Boundary


@dataclass(frozen=True)
class Flow:
    """A way by which "energy" or "mass" enters. Its running total is part of the state."""

    quantity: str
    source: str
    receiver: str

    @property
    def column(self) -> str:
        return f"{self.quantity}_in.{self.source}.{self.receiver}"


@dataclass(frozen=True)
class Rates:
    """What bounds the time step, each as an inverse time."""

    transport: float = 0.0  # the spectral radius of advection and damping
    light: float = 0.0  # the highest frequency of the discrete Maxwell operator
    plasma: float = 0.0  # frequencies that the step must resolve; plasma frequencies add in squares
    other: float = 0.0


class Context:
    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        self.problem, self.settings, self.comm = problem, problem.settings, mesh.comm
        self.sides = _sides(problem, mesh)
        self.domain = domain = Domain(mesh, problem.order(mesh.dimension))
        mobility = max([abs(each.charge) / each.mass for each in problem.species], default=0.0)
        units = UNITS[self.settings.units]
        self.scales = Scales(units, mesh.length_unit, mesh.dimension, mobility or 1 / units.electron_mass_over_charge)
        self.options = Options(self.settings.petsc_options)
        self.kernels = self.settings.kernels
        solved = isinstance(problem.fields, SelfConsistent)
        self.potential_space = Space(domain, POTENTIAL) if solved else None
        self.fields = LocalFields(
            Space(domain, ELECTRIC) if solved else None,
            Space(domain, MAGNETIC) if isinstance(problem.fields, Maxwell) else None,
        )
        # In an electrostatic run the current only serves to count the work of the electrodes.
        self.needs_current = isinstance(problem.fields, Maxwell) or any(
            not is_zero(side.conditions.potential) for side in self.sides
        )
        electric, magnetic = problem.fields.applied()
        self.applied_electric = self.scales.inside(electric, self.scales.electric)
        self.applied_magnetic = self.scales.inside(magnetic, self.scales.magnetic)
        domain.statistics(self.applied_electric + self.applied_magnetic, "a prescribed or external field")

    def solved_fields(self) -> tuple[list[Scalar], list[Scalar]]:
        """The symbols of the fields that are solved for, and zeros for the others."""
        return (
            list(ELECTRIC_FIELD) if self.fields.electric_space else [0, 0, 0],
            list(MAGNETIC_FIELD) if self.fields.magnetic_space else [0, 0, 0],
        )

    def fields_at_centres(self, cells: slice) -> dict[str, Any]:
        """Values [cell, 1] for the symbols of the solved fields."""
        centre, local = self.domain.reference.vertices.mean(axis=0)[None], self.fields
        values: dict[str, Any] = {}
        local.wait()
        for space, vector, names in (
            (local.electric_space, local.electric, ELECTRIC_FIELD),
            (local.magnetic_space, local.magnetic, MAGNETIC_FIELD),
        ):
            if space is not None:
                values |= bind(names, space.evaluate(vector, centre, cells).transpose(2, 0, 1))
        return values

    def factorisation_for(self, space: Space) -> dict[str, Any] | None:
        """The options that solve a system on this space directly, or None if it is to be iterated."""
        dimension, ranks, solver = self.domain.dimension, self.comm.size, self.settings.solver
        small = space.halo.global_size <= DIRECT_LIMIT[dimension][ranks > 1]
        return factorisation(ranks, dimension) if solver == "direct" or (solver == "auto" and small) else None

    def fall_back(self, error: CompileError) -> None:
        self.kernels = "assembled"
        warn(f"the tuned kernels cannot be built, so Firedrake assembles the forms, which is slower: {error}")

    def operator(self, form: WeakForm) -> Operator:
        if self.kernels == "tuned":
            try:
                return TunedOperator(form, self.domain, self.fields)
            except CompileError as error:
                self.fall_back(error)
        return AssembledOperator(form, self.domain, self.fields)


def _sides(problem: Problem, mesh: Mesh) -> list[Side]:
    claimed: dict[int, Any] = {}
    for key, conditions in problem.boundaries.items():
        if key != "default":
            for marker in mesh.boundary(key).markers:
                first = claimed.setdefault(marker, key)
                if first != key and repr(problem.boundaries[first]) != repr(conditions):
                    raise InputError(
                        f"the boundaries '{first}' and '{key}' share facets, but differ in their "
                        "conditions. Give them the same conditions, or remove one."
                    )
    sides = [
        Side(key, tuple(marker for marker in mesh.markers if claimed.get(marker, "default") == key), conditions)
        for key, conditions in problem.boundaries.items()
    ]
    return [side for side in sides if side.markers]
