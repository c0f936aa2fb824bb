"""Manufactured solutions: the sources that make any smooth fields and moments an exact solution."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from femom.diagnostics.observer import EVERY_DEGREE, FIELD_NAMES
from femom.errors import InputError, suggestion
from femom.fem.user_mesh import UserMesh
from femom.mesh import Mesh
from femom.physics.indices import AXES, letters, moment_name, multi_indices
from femom.physics.law import ELECTRIC_FIELD, MAGNETIC_FIELD
from femom.physics.revolution import divergence
from femom.problem.fields import Antenna, Boundary, Maxwell, Prescribed
from femom.problem.problem import Problem
from femom.problem.species import Fluid, Species
from femom.simulation import Simulation
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import Scalar, evaluate
from femom.symbolic.tracing import TIME, at
from femom.symbolic.variables import bind
from femom.system.semidiscretization import System


def _profile(species: Species, dimensions: int, solution: dict[str, Scalar]) -> dict[str, Any]:
    """The profile keys that give the solution. What it leaves out is zero, and is added to it."""
    if not isinstance(species, Fluid):
        raise InputError(f"{species.label} is made of particles, and only fluids take manufactured sources.")
    if f"{species.name}.density" not in solution:
        raise InputError(f"the manufactured solution needs {species.name}.density.")
    lowest = species.closure_type.lowest_free_moment
    return {
        "density": solution[f"{species.name}.density"],
        "velocity": None,
        "thermal_speed": 0,
        "temperature": None,
        "proper_velocity": [solution.setdefault(f"{species.name}.v_{axis}", 0) for axis in AXES[:dimensions]],
        "moments": {
            letters(index): solution.setdefault(f"{species.name}.{moment_name(index)}", 0)
            for index in multi_indices(dimensions, species.degree)
            if sum(index) >= lowest
        },
    }


def _initially(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _initially(each) for key, each in value.items()}
    return [_initially(each) for each in value] if isinstance(value, list) else at([value], t=0)[0]


def manufacture(
    mesh: Mesh, problem: Problem, given: Mapping[str, Scalar], coarser: UserMesh | None
) -> tuple[Simulation, dict[str, Scalar]]:
    """A simulation that the given quantities solve, and those quantities with the zero ones filled in.

    On every wall the solution itself comes in from outside, so it need not meet any boundary condition.
    """
    if problem.terms:
        raise InputError(
            "the sources of a manufactured solution leave out your terms. Give an exact solution, or none."
        )
    for key, each in problem.materials.items():
        relaxes = "conductivity" in each.properties() and not isinstance(problem.fields, Maxwell)
        if key != "default" or not each.plasma or relaxes:
            raise InputError(
                f"the sources of a manufactured solution leave out materials.{key}. They know only a default one that "
                "holds plasma, and conduction only in Maxwell's equations. Give an exact solution, or none."
            )
    solution = dict(given)
    profiles = {each.name: _profile(each, problem.settings.momentum_dimensions, solution) for each in problem.species}
    electric, magnetic = ([solution.get(field + axis, 0) for axis in AXES] for field in "EB")
    fields = problem.fields
    if isinstance(fields, Maxwell):  # the current is a placeholder, until the scales are known
        fields = replace(
            fields, E=_initially(electric), B=_initially(magnetic), antennas=[Antenna("manufactured", None)]
        )
    wall = Boundary(
        fields="absorbing" if isinstance(fields, Maxwell) else "conductor",
        species="inflow",
        inflow=profiles,
    )
    # The sources add charge and energy, so nothing may act to keep Gauss's law or the energy.
    plain = {"limiter": False, "on_breakdown": "stop"}
    species = tuple(replace(each, **plain | _initially(profiles[each.name])) for each in problem.species)
    settings = replace(problem.settings, conserve_energy=False)
    changes = {"species": species, "fields": fields, "boundaries": {"default": wall}, "settings": settings}
    simulation = Simulation._of(mesh, replace(problem, manufactured=True, **changes), coarser)  # type: ignore[arg-type]
    solved = [] if isinstance(fields, Prescribed) else FIELD_NAMES[: 6 if isinstance(fields, Maxwell) else 3]
    known = [
        *solved,
        *(f"{each.name}.{name}" for each in simulation._system.species for name in each.observables(EVERY_DEGREE)),
    ]
    for name in given:
        if name not in known:
            raise InputError(f"the manufactured solution has the unknown quantity '{name}'. {suggestion(name, known)}")
    _add_sources(simulation._system, electric, magnetic)
    return simulation, {name: solution.get(name, 0) for name in known}


def _add_sources(system: System, electric: list[Scalar], magnetic: list[Scalar]) -> None:
    scales, dimension = system.scales, system.domain.dimension
    electric, magnetic = scales.to_solver(electric, scales.electric), scales.to_solver(magnetic, scales.magnetic)
    exact_fields = {**bind(ELECTRIC_FIELD, electric), **bind(MAGNETIC_FIELD, magnetic)}
    charge: Scalar = 0
    current: list[Scalar] = [0, 0, 0]
    fluids = system.fluids.values()
    states = {each.name: each.state_of(each.scaled(system.problem.inflow("default", each.model))) for each in fluids}
    local = system.local_changes(states)
    for fluid in fluids:
        closure, x, state = fluid.closure, fluid.hierarchy.x, states[fluid.name]
        balance = closure.balance(state, fluid.law, x, TIME)
        transport = balance.transport(list(zip(*(derivative(state[: closure.differentiated], axis) for axis in x))))
        outflows = [divergence(row[:dimension], system.domain.radial_axis) for row in balance.flux]
        sources = map(sum, zip(balance.source, local[fluid.name], fluid.hierarchy.inertia(state)))
        terms = zip(derivative(state, TIME), outflows, transport, sources)
        fluid.forcing = evaluate(
            [rate + flux + product - source for rate, flux, product, source in terms], exact_fields
        )
        charge += fluid.charge * state[closure.density_slot]
        current = [total + fluid.charge * each for total, each in zip(current, balance.flux[closure.density_slot])]
    system.fields.manufacture(electric, magnetic, charge, current)
