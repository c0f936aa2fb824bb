"""The terms by which waves enter through the walls."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from femom.boundaries.aiming import Entrance
from femom.boundaries.incoming import Wave, incoming_wave
from femom.codegen.lowering import LabelledForm
from femom.codegen.operators import FormCompiler, Operator
from femom.coupling.fields import ElectromagneticField
from femom.coupling.sides import Side
from femom.fields import forms as maxwell
from femom.physics.units import Scales
from femom.symbolic.expression import is_zero
from femom.system.drivers import Driver, drivers_of


class Ports:
    """`waves` are by the key of their side. With `everywhere`, each of the walls has one, even if that is zero.

    `shares` are UFL for each wall: 1 where it has its surface current, and 0 where it has none.
    """

    def __init__(
        self,
        walls: Sequence[Side],
        shares: Mapping[Any, Any],
        field: ElectromagneticField,
        scales: Scales,
        compiler: FormCompiler,
        everywhere: bool,
    ) -> None:
        self._field, self._compiler, self._domain = field, compiler, compiler.variables.domain
        self._shares = shares
        waves = {
            side.key: incoming_wave(Entrance(side, self._domain, field.medium.index_on(side.markers)), scales)
            for side in walls
        }
        self.waves: dict[Any, Wave] = {
            k: w for k, w in waves.items() if everywhere or not all(map(is_zero, w.electric))
        }
        self._sides = [side for side in walls if side.key in self.waves]

    def _operator(self, side: Side) -> Operator:
        assert self._field.electric
        at, wave, ds = self._field.pointwise, self.waves[side.key], self._domain.ds_on(side.markers)
        wall, admittance = side.conditions.field_wall, self._field.medium.admittance
        electric, rest = at(wave.electric), (at(wave.magnetic), at.normal)
        form = maxwell.incoming_wave(
            wall, self._shares[side.key] * electric, *rest, self._field.electric.test, ds, admittance
        )
        power = maxwell.incoming_power(wall, electric, *rest, ds, admittance)
        return self._compiler.operator([LabelledForm(f"E/incoming.{side.key}", form, [power])])

    @cached_property
    def operators(self) -> dict[Any, Operator]:
        """By the key of their side. The total of each is the power that is sent in."""
        return {side.key: self._operator(side) for side in self._sides}

    def drivers(self, care: float) -> list[Driver]:
        return [
            driver
            for side in self._sides
            for driver in drivers_of(
                f"the wave into boundaries.{side.key}", self.waves[side.key].electric, side.markers, True, care
            )
        ]
