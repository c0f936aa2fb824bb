"""Descriptions of what fills the regions of a mesh."""

from dataclasses import dataclass
from typing import Any

from femom.errors import InputError
from femom.problem import checks
from femom.problem.constants import waits_for_units
from femom.problem.profiles import scalar_field
from femom.symbolic.expression import Scalar, free_symbols, is_number

VACUUM = {"permittivity": 1.0, "permeability": 1.0, "conductivity": 0.0}


@waits_for_units
@dataclass(kw_only=True)
class Material:
    """What fills a region. Each property is a number, or a profile in position. The defaults are those of vacuum.

    Args:
        permittivity: Relative to that of vacuum.
        permeability: Likewise.
        conductivity: The ratio of current density to electric field (S/m in SI).
        plasma: Whether species may be there. If not, the region's surface is their wall.
    """

    permittivity: Any = 1
    permeability: Any = 1
    conductivity: Any = 0
    plasma: bool = True

    def __post_init__(self) -> None:
        for key in VACUUM:
            value = scalar_field(getattr(self, key), key, timed=True)
            if "t" in free_symbols([value]):
                raise InputError(f"{key} depends on t, but a material cannot change in time. Write it in x, y and z.")
            setattr(self, key, checks.positive(value, key, key == "conductivity") if is_number(value) else value)
        self.plasma = checks.flag(self.plasma, "plasma")

    def properties(self) -> dict[str, Scalar]:
        """Return those that differ from vacuum's, by their keys."""
        values = {key: getattr(self, key) for key in VACUUM}
        return {key: value for key, value in values.items() if not (is_number(value) and value == VACUUM[key])}
