"""A particle species' part in the leapfrog scheme: it moves in one pass, and deposits in another."""

import numpy as np

from femom.arrays import Array
from femom.particles.species import ParticleSpecies
from femom.particles.transfer import Deposited
from femom.symbolic.expression import free_symbols


class Leaping:
    """A deposit serves the end of a step, Gauss's law and the next step, unless the particles have changed in between.

    Their fingerprint tells. It does not see a change of rank or a wrap across a seam. Methods are collective.
    """

    def __init__(self, species: ParticleSpecies) -> None:
        self._species, deposits = species, species.deposits
        current = [value for row in species.equations.current() for value in row] if deposits else []
        self._follows_time = deposits and (species.transfer.has_given or "t" in free_symbols(current))
        self._latest: Deposited | None = None
        self._time = 0.0
        species.deposited = self.deposited

    def deposited(self, state: Array, time: float | None = None) -> Deposited:
        """Return what the particles in a block deposit. Without a time, only the charge is of use."""
        species, latest = self._species, self._latest
        rows = species.meridian_rows(state)
        fingerprint = species.grid.fingerprint(rows, species.equations.position)
        if latest and latest.fingerprint == fingerprint and (time in (None, latest.time) or not self._follows_time):
            return latest
        self._time = time = self._time if time is None else time
        transfer, field, deposit = species.transfer, species.field, np.zeros((species.grid.size, 4))
        species.loops.constants.set_time(time)
        species.loops.over_all("current_and_number", rows, None, deposit)
        values = transfer.weighted(deposit)
        self._latest = Deposited(
            fingerprint,
            time,
            species.charge * transfer.load_of(values[..., 3]) if field.potential_space else None,
            -species.charge * transfer.current_load(values) if species.deposits and field.electric else None,
            species.charge * transfer.given_power(values, time),
        )
        return self._latest

    def hold(self, time: float, state: Array) -> None:
        """Let the particles as they are now stand for those of any state, until the species' `held` is None."""
        species = self._species
        acts = species.deposits or (species.charge and species.field.potential_space)
        species.held = self.deposited(state, time) if acts else Deposited(0, time, None, None, 0.0)

    def move(self, time: float, state: Array, first: float, kick: float, second: float) -> float:
        """Drift, kick in the present fields and drift, for these spans around a time. Return the outside work."""
        species, loops = self._species, self._species.loops
        if species.domain.radial_axis is None:
            if kick:
                species.gather_fields(time)
            loops.power[0] = 0
            self._leap(time, state, first, kick, second)
        else:
            self._drift_rings(time, state, first)
            loops.power[0] = 0
            if kick:
                species.gather_fields(time)
                self._leap(time, state, 0, kick, 0)
            self._drift_rings(time, state, second)
        return float(kick * loops.power[0])

    def _leap(self, time: float, state: Array, *spans: float) -> None:
        loops = self._species.loops
        loops.constants.set_time(time)
        loops.spans[:] = spans
        loops.over_all("leap", self._species.rows(state))

    def _drift_rings(self, time: float, state: Array, span: float) -> None:
        """Move in a straight line out of the meridian, and turn to the new one."""
        if not span:
            return
        species = self._species
        speeds = species.pointwise([species.equations.azimuthal_speed()], species.rows(state), time)[:, 0]
        state[species.used :][: len(speeds)] = span * speeds
        self._leap(time, state, span, 0, 0)
        species.end_step(state)
