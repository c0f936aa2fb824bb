"""What the declared fields ask of the step: their own equations' stiffness, and the oscillations that they cause."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from femom.arrays import Array
from femom.coupling.context import Context
from femom.coupling.species import SpeciesComponent, jacobian_norm
from femom.symbolic.expression import Scalar
from femom.symbolic.tracing import MOMENTUM, POSITION, TIME, at
from femom.symbolic.variables import bind
from femom.system.component import Component, Rates
from femom.system.semidiscretization import Semidiscretization
from femom.system.terms import Tag
from femom.user.elliptic import EllipticUnknown
from femom.user.fields import DeclaredField

PROBE = 1e-4  # the relative change of the densities that shows how strongly the fields answer


class FieldLimits(Component):
    """A density wave δn/n = cos(k x) changes the fields, and so a particle's acceleration a, velocity G and loss R.

    It then oscillates or grows at a rate of about √(k δa) + k δG + δR, which is the plasma frequency or Jeans's rate
    for a 1/r potential. For an evolving field the change is that of a rate, which adds one power of time to each.
    """

    def __init__(self, context: Context, fields: Sequence[DeclaredField]) -> None:
        self._context, self._fields, self._radius = context, fields, 0.0
        domain = context.domain
        longest = 2 * np.pi * domain.mesh.length_unit / (domain.mesh.upper - domain.mesh.lower)[0]
        cells = 2 * np.pi / longest / domain.mean_cell_measure ** (1 / domain.dimension)
        self._wavenumbers = {longest, longest * max(round(cells / 6), 1)}

    def decay_rates(self, time: float, state: Array) -> tuple[float, float]:
        return self._radius, np.inf

    def limit_step(self, system: Semidiscretization, time: float, state: Array, rates: Rates) -> None:
        evolving = [field.term for field in self._fields if field.model.evolving]
        explicit, implicit = (
            [term for term in evolving if (Tag.STIFF in term.tags) == stiff] for stiff in (False, True)
        )
        stiffness = partial(self._fields[0].spectral_radius, system, time=time, state=state)
        (radius, change), (self._radius, slow) = stiffness(explicit), stiffness(implicit)
        rates.extra, rates.change = rates.extra + radius, max(rates.change, change, slow)
        if self._context.species:
            system.load(time, state, tuple(species.whole for species in self._context.species))
            before = self._answers(time)
            rates.frequencies[self] = max(self._coupling(time, k, before) for k in self._wavenumbers)
            system.load(time, state)

    def _answers(self, time: float) -> list[Array]:
        """Return the unknowns of each field, or their rates if it evolves, at the variables' present values."""
        found = []
        for field in self._fields:
            if isinstance(field.unknown, EllipticUnknown):
                field.unknown.solve(time)
                found.append(field.variable.owned.copy())
            else:
                found.append(field.unknown.mass_matrix.solve(field.residual(time)).copy())
        return found

    def _coupling(self, time: float, wavenumber: float, before: Sequence[Array]) -> float:
        """Return that rate for one wavenumber, given the `_answers` of the state itself."""
        context, domain = self._context, self._context.domain
        wave = np.cos(wavenumber * domain.positions(domain.reference.nodes)[..., :1] + 1)
        kept = {species.whole: species.whole.values for species in context.species}
        for species in context.species:
            moments = np.arange(species.whole.size) >= species.density_slot
            species.whole.values = species.whole.values * (1 + PROBE * wave * moments)
        changes = [
            domain.maximum(abs(now - then)) / PROBE for now, then in zip(self._answers(time), before, strict=True)
        ]
        for variable, values in kept.items():
            variable.values = values
        total = 0.0
        for field, change in zip(self._fields, changes, strict=True):
            sensitivities = np.max(
                [self._sensitivities(species, field, time, wavenumber) for species in context.species], axis=0
            )
            powers = np.array([2, 1]) + field.model.evolving
            total += ((change * sensitivities) ** (1 / powers)).sum()
        return total

    def _sensitivities(
        self, species: SpeciesComponent, field: DeclaredField, time: float, wavenumber: float
    ) -> list[float]:
        """Return the greatest k δa, and k δG + δR, for a wave of the field with the amplitude 1."""
        domain, model = self._context.domain, field.model
        u, x, law = MOMENTUM[: species.dimensions], POSITION[: domain.dimension], species.law
        velocity, slope = law.G(u, x, TIME)[: len(x)], wavenumber / self._context.scales.length

        def size(vector: Sequence[Scalar]) -> Scalar:
            return (
                jacobian_norm(vector, [model.value])
                + slope * jacobian_norm(vector, list(model.gradient[: len(x)])) / len(x) ** 0.5
            )

        mobility = jacobian_norm(velocity, u) / len(x) ** 0.5
        sizes = [
            wavenumber * mobility * size(law.F(u, x, TIME)),
            wavenumber * size(velocity) + size([law.R(u, x, TIME)]),
        ]
        fields = bind(species.field.every_symbol, species.field.centre_values().T[..., None])
        centre = domain.reference.vertices.mean(axis=0)[None]
        values = domain.evaluate(at(sizes, species.profile.centre), centre, time=time, others=fields)
        return domain.maxima(np.nan_to_num(values).max(axis=(0, 1)).tolist())


def field_limits(context: Context) -> list[Component]:
    return [FieldLimits(context, fields)] if (fields := context.all(DeclaredField)) else []
