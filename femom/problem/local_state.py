"""Formulas in the local state of species, such as `5*thermal_speed` or `1e3*e.density`."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

from femom.errors import InputError
from femom.problem.profiles import scalar_field
from femom.problem.species import Species
from femom.problem.tables import Table
from femom.symbolic.expression import Expression, Scalar, evaluate, free_symbols, symbol
from femom.symbolic.external import calls
from femom.symbolic.functions import dot, maximum, sqrt
from femom.symbolic.tracing import as_expression


@dataclass(frozen=True)
class LocalState:
    """A species at a point, in the user's units."""

    QUANTITIES: ClassVar = ("density", "thermal_speed", "temperature")

    charge: float
    mass: float
    density: Scalar
    thermal_speed: Scalar

    @classmethod
    def initial(cls, species: Species, dimensions: int) -> "LocalState":
        """Return what its profiles give, kept above zero."""
        widths = species.profile.thermal_speed[:dimensions]
        speed = sqrt(dot(widths, widths) / dimensions + 1e-60)
        return cls(species.charge, species.mass, maximum(species.profile.density, 1e-30), speed)

    def names(self, prefix: str = "") -> dict[str, Scalar]:
        """Return the value of each name that a formula may use."""
        values = self.density, self.thermal_speed, self.thermal_speed**2 * self.mass
        return {prefix + name: value for name, value in zip(self.QUANTITIES, values, strict=True)}


def formula_in_state(value: Any, label: str, more: Iterable[str] = ()) -> Scalar:
    """Return a profile in position and time. As text it may also use the state, by names that become symbols."""
    if not isinstance(value, str):
        return scalar_field(value, label, timed=True)
    species = re.findall(r"([^\W\d]\w*)\.[^\W\d]", value)
    dotted = [f"{name}.{quantity}" for name in species for quantity in LocalState.QUANTITIES]
    names = {name: symbol(name) for name in (*"xyzt", *LocalState.QUANTITIES, *more, *dotted)}
    return _with_tables_inlined(as_expression(value, label, names), label)


def _with_tables_inlined(formula: Scalar, label: str) -> Scalar:
    """Kernels know the state but cannot call Python, so a table of the state becomes a formula."""
    known: dict[Expression, Scalar] = {}
    for call in calls([formula]):  # inner calls come first
        table, argument = call.operands[:2]
        if not free_symbols([call]) - set("xyzt"):
            continue
        if not isinstance(table, Table) or table.arity > 1:
            raise InputError(f"{label} looks the local state up in a table of several arguments. Use tables of one.")
        known[call] = table.as_formula(evaluate([argument], {}, dict(known))[0], label)
    return evaluate([formula], {}, known)[0] if known else formula


def species_read(expression: Scalar) -> list[str]:
    """Return the names of the species that such a formula spells out."""
    return sorted({name.partition(".")[0] for name in free_symbols([expression]) if "." in name})
