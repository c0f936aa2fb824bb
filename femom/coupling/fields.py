"""E and B as the species meet them: the parts that are solved for, and the parts that are given."""

from typing import Any

import numpy as np

from femom.arrays import Array
from femom.codegen.variables import FieldVariable, Variables
from femom.coupling.medium import Medium
from femom.fem.space import ELECTRIC, POTENTIAL, Space, magnetic_families
from femom.physics.law import ELECTRIC_FIELD, MAGNETIC_FIELD
from femom.physics.units import Scales
from femom.problem.fields import Maxwell, Prescribed, SelfConsistent
from femom.problem.problem import Problem
from femom.symbolic.expression import Scalar
from femom.symbolic.functions import padded
from femom.symbolic.variables import bind
from femom.system.drivers import Driver
from femom.system.pointwise import Pointwise


class ElectromagneticField:
    """Species read `electric` and `magnetic`, which are None unless solved for, and add −(J, w) to the first's load."""

    def __init__(self, problem: Problem, variables: Variables, scales: Scales, has_electrodes: bool) -> None:
        model = problem.fields
        domain, solved = variables.domain, isinstance(model, SelfConsistent)
        self.model, self._domain, self._scales = model, domain, scales
        self.potential_space = Space(domain, POTENTIAL) if solved else None
        self.electric = variables.field_variable(Space(domain, ELECTRIC)) if solved else None
        families = magnetic_families(domain)
        self.magnetic = variables.field_variable(Space(domain, families)) if isinstance(model, Maxwell) else None
        self.solved: list[FieldVariable] = [each for each in (self.electric, self.magnetic) if each is not None]
        # In an electrostatic run the current only serves to count the work of the electrodes.
        self.needs_current = isinstance(model, Maxwell) or has_electrodes

        electric, magnetic = model.applied()
        self.applied = scales.to_solver(electric, scales.electric) + scales.to_solver(magnetic, scales.magnetic)
        domain.statistics(self.applied, "a prescribed or external field")
        symbols = [*ELECTRIC_FIELD, *MAGNETIC_FIELD][: 3 * len(self.solved)]
        components = [value for each in self.solved for value in each.function]
        values = {"t": variables.time, **bind(symbols, components)}
        self.pointwise = Pointwise(domain.mesh.firedrake, values, variables.coefficient)
        self.medium = Medium(problem.materials, domain, scales, self.pointwise)
        self.symbols: list[Scalar] = padded(symbols, 6)

        # In the user's units, and without the external fields.
        self.prescribed = scales.to_solver([*model.E, *model.B]) if isinstance(model, Prescribed) else [0] * 6
        units = [scales.electric] * 3 + [scales.magnetic] * 3
        self.observed = [each * unit + value for each, unit, value in zip(self.symbols, units, self.prescribed)]

    def drivers(self) -> list[Driver]:
        """Return the fields that are given for all time."""
        given = self.model.vectors()
        keys = ("E", "B", "external_E", "external_B")[0 if isinstance(self.model, Prescribed) else 2 :]
        units = {"E": self._scales.electric, "B": self._scales.magnetic}
        return [
            Driver(f"fields.{key}", value, electromagnetic=True)
            for key in keys
            for value in self._scales.to_solver(given[key], units[key[-1]])
        ]

    def wait(self) -> None:
        """Return when the ghost values are there."""
        for each in self.solved:
            each.wait()

    def centre_values(self) -> Array:
        """Return [cell, component] of the solved fields, in the order of `symbols`."""
        self.wait()
        none = np.zeros((self._domain.cell_count, 0))
        return np.hstack([none, *(each.space.at_centres(each.values) for each in self.solved)])

    def at_centres(self, cells: slice) -> dict[str, Any]:
        """Return values [cell, 1] for the symbols of the solved fields."""
        self.wait()
        values = [v[:, None] for each in self.solved for v in each.space.at_centres(each.values, cells).T]
        return bind(self.symbols[: len(values)], values)
