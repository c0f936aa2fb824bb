"""Manufactured solutions: the problem whose initial state and walls are those of any smooth fields and moments."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from femom.coupling.context import Context
from femom.diagnostics.observer import EVERY_DEGREE, FIELD_NAMES
from femom.errors import InputError, suggestion
from femom.physics.indices import AXES, letters, moment_name, multi_indices
from femom.problem.fields import Boundary, Maxwell
from femom.problem.problem import Problem
from femom.problem.species import Fluid, Species
from femom.symbolic.expression import Scalar
from femom.symbolic.tracing import at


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


def manufactured_problem(problem: Problem, given: Mapping[str, Scalar]) -> Problem:
    """Return the problem that the given quantities solve. Its `manufactured` has the zero moments filled in.

    On every wall the solution itself comes in from outside, so it need not meet any boundary condition.
    """
    solution = dict(given)
    profiles = {
        member.name: _profile(member, problem.settings.momentum_dimensions, solution) for member in problem.species
    }
    fields, has_light = problem.fields, isinstance(problem.fields, Maxwell)
    if isinstance(fields, Maxwell):
        electric, magnetic = (_initially([solution.get(field + axis, 0) for axis in AXES]) for field in "EB")
        fields = replace(fields, E=electric, B=magnetic, antennas=[])
    wall = Boundary(fields="absorbing" if has_light else "conductor", species="inflow", inflow=profiles)
    # The sources add charge and energy, so nothing may act to keep Gauss's law or the energy.
    plain = {"limiter": False, "on_breakdown": "stop"}
    species = tuple(replace(member, **plain | _initially(profiles[member.name])) for member in problem.species)
    settings = replace(problem.settings, conserve_energy=False)
    return replace(
        problem, species=species, fields=fields, boundaries={"default": wall}, settings=settings, manufactured=solution
    )


def known_quantities(context: Context, given: Iterable[str]) -> dict[str, Scalar]:
    """Return all that a manufactured solution fixes, by name. `given` are the names that the user has written."""
    known = [
        *FIELD_NAMES[: 3 * len(context.field.solved)],
        *(species.prefix + name for species in context.species for name in species.observables(EVERY_DEGREE)),
        *(declared_field.model.name for declared_field in context.field.declared),
    ]
    for name in given:
        if name not in known:
            raise InputError(f"the manufactured solution has the unknown quantity '{name}'. {suggestion(name, known)}")
    return {name: (context.problem.manufactured or {}).get(name, 0) for name in known}
