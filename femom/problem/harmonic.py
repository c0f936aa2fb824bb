"""The keys of a response and of a search for modes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from femom.errors import InputError
from femom.problem import checks
from femom.symbolic.tracing import as_expressions

MOST_FREQUENCIES, MOST_MODES, MOST_AZIMUTHAL = 100_000, 200, 1000


def _listed(value: Any, label: str) -> list[float]:
    if isinstance(value, Mapping):
        return checks.number_range(value, label, MOST_FREQUENCIES, is_positive=True)
    values = list(value) if isinstance(value, Sequence | np.ndarray) and not isinstance(value, str) else [value]
    checks.whole_number(len(values), f"the length of {label}", 1, MOST_FREQUENCIES)
    return [checks.positive(each, label) for each in values]


@dataclass(kw_only=True)
class HarmonicSettings:
    """What both share. `TABLE` is the name in a case file."""

    omega: Any = None
    frequency: Any = None
    azimuthal_mode: int = 0
    wavenumber: Any = None
    TABLE = ""

    def __post_init__(self) -> None:
        table = self.TABLE
        if (self.omega is None) == (self.frequency is None):
            raise InputError(f"[{table}] needs either omega, in radians, or frequency, in cycles, for a unit of time.")
        label = f"{table}.azimuthal_mode"
        self.azimuthal_mode = checks.whole_number(self.azimuthal_mode, label, -MOST_AZIMUTHAL, MOST_AZIMUTHAL)
        if isinstance(self.wavenumber, Sequence | np.ndarray) and not isinstance(self.wavenumber, str):
            self.wavenumber = as_expressions(self.wavenumber, f"{table}.wavenumber", {})
        elif self.wavenumber is not None:
            self.wavenumber = checks.number(self.wavenumber, f"{table}.wavenumber")

    def _given(self) -> tuple[Any, str, float]:
        """Return the value of the key that was given, its label, and the factor that makes it an ω."""
        is_omega = self.frequency is None
        key = "omega" if is_omega else "frequency"
        return getattr(self, key), f"{self.TABLE}.{key}", 1.0 if is_omega else 2 * math.pi

    def wavevector(self, dimension: int, radial: int | None) -> list[float]:
        """Return the wavenumbers along the three axes. About an axis the third is m, counted along z."""
        table, given = self.TABLE, self.wavenumber
        vector = [0.0] * dimension + [given or 0.0] if not isinstance(given, list) else given
        vector = [*vector, 0.0, 0.0, 0.0][:4]
        free = [axis for axis in range(dimension, 3) if axis < 2 or radial is None]
        for axis in (axis for axis, value in enumerate(vector) if value and axis not in free):
            cure = f"Give it along {' or '.join('xyz'[k] for k in free)}" if free else "Remove it"
            other = ", or use azimuthal_mode" * (radial is not None)
            along = f" along {'xyz'[axis]}" if isinstance(given, list) else ""
            raise InputError(f"{table}.wavenumber{along} needs a straight axis that the mesh lacks. {cure}{other}.")
        if self.azimuthal_mode and radial is None:
            raise InputError(f'{table}.azimuthal_mode needs an axis. Set mesh.axisymmetric = "x" or "y", or remove it.')
        # θ turns anticlockwise about the axis, and z turns clockwise about y.
        return vector[:3] if radial is None else [*vector[:2], self.azimuthal_mode * (2 * radial - 1)]


@dataclass(kw_only=True)
class ResponseSettings(HarmonicSettings):
    """`omegas` are in rising order, and all differ."""

    derivatives: Any = ()
    tolerance: float = 1e-8
    TABLE = "response"

    def __post_init__(self) -> None:
        super().__post_init__()
        value, label, factor = self._given()
        self.omegas = sorted({factor * each for each in _listed(value, label)})
        self.tolerance = checks.positive(self.tolerance, "response.tolerance", or_zero=True)
        names = [self.derivatives] if isinstance(self.derivatives, str) else self.derivatives
        if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
            raise InputError('response.derivatives must list keys of [constants], as in ["n0"].')
        self.derivatives = list(dict.fromkeys(str(name) for name in names))


@dataclass(kw_only=True)
class ModeSettings(HarmonicSettings):
    """`target` is the complex ω that the modes are nearest to."""

    count: int = 4
    growth_rate: float = 0.0
    TABLE = "modes"

    def __post_init__(self) -> None:
        super().__post_init__()
        value, label, factor = self._given()
        self.count = checks.whole_number(self.count, "modes.count", 1, MOST_MODES)
        self.growth_rate = checks.number(self.growth_rate, "modes.growth_rate")
        self.target = complex(factor * checks.positive(value, label, or_zero=True), self.growth_rate)
        if not self.target:
            raise InputError(f"{label} is 0, where all static fields are. Give a rough frequency, or a growth_rate.")
