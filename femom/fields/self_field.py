"""The magnetic field of the current that flows at the start. Without it, a beam sends out a wave."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from femom.arrays import Array
from femom.coupling.sides import Side
from femom.coupling.species import SpeciesComponent
from femom.fem.points import Points
from femom.fields.initial import InitialFields
from femom.parallel import warn
from femom.problem.species import Particles, Species
from femom.symbolic.expression import free_symbols, is_number, is_zero
from femom.symbolic.functions import dot
from femom.symbolic.variables import normal
from femom.system.evaluation import Mode
from femom.system.semidiscretization import Semidiscretization
from femom.system.terms import Term

if TYPE_CHECKING:
    from femom.fields.maxwell import MaxwellEquations

NET = 0.3  # the mean of a beam's current over the mean of its size; a wave has none
SLOW = 0.01  # of c: below this, a beam's magnetic field is nothing beside its electric one


def _may_carry_current(model: Species) -> bool:
    is_given = isinstance(model, Particles) and model.count is None
    return bool(model.charge and (is_given or model.profile.moments or not all(map(is_zero, model.profile.drift))))


def _density(fields: "MaxwellEquations", load: Array) -> Array:
    """Return a current [cell, point, component], from its load."""
    space, points = fields.mass.space, fields.mass.space.domain.reference.rule.points
    permittivity = space.domain.evaluate([fields.mass.weight.expression], points)
    return permittivity * space.evaluate(space.halo.with_ghosts(fields.mass.solve(load)), points)


def _gross(fields: "MaxwellEquations", density: Array) -> float:
    domain = fields.mass.space.domain
    return float(domain.total((np.linalg.norm(density, axis=-1) * domain.weights(domain.reference.rule)).sum()))


def _moves_charge(fields: "MaxwellEquations", current: Array) -> bool:
    """Whether a current changes the charge in a crossing of the mesh, as a bunch does and a steady beam does not."""
    change = fields.gauss.weak_divergence(current)
    change[fields.gauss.fixed] = 0
    return bool(fields.gauss.domain.total(abs(change).sum()) > 0.1 * _gross(fields, _density(fields, current)))


def _bunch_velocity(
    fields: "MaxwellEquations", species: SpeciesComponent, block: Array, current: Array
) -> Array | None:
    """Return the velocity of a species that moves through the mesh as one body."""
    if not all(map(is_number, species.model.profile.drift)) or not _moves_charge(fields, current):
        return None
    _, mass, *momentum = species.domain.total(species.totals(0.0, block))
    proper = np.array(momentum) / (mass * species.inertia)
    velocity = proper / np.sqrt(1 + species.model.relativistic * proper @ proper)
    return velocity if 0 < velocity @ velocity < 1 else None


def meet_current(fields: "MaxwellEquations", initial: InitialFields, system: Semidiscretization, state: Array) -> None:
    """Add that field to the initial state if it was asked for, or else warn if a beam lacks it. Collective."""
    model, domain, context = fields.model, fields.domain, fields.context

    def current_of(terms: Sequence[Term]) -> Array:
        system.rate(0.0, state, terms, Mode(stepping=True, weak=True))
        return -fields.electric.load[: fields.ampere.size]

    # An antenna that varies in time is meant to radiate.
    steady = [
        antenna.name for antenna in model.antennas if model.self_field or "t" not in free_symbols(antenna.current)
    ]
    moving = [species for species in context.species if _may_carry_current(species.model)]
    streams = [current_of(species.terms) for species in moving]
    streams += [current_of([term]) for name in steady for term in system.terms if term.label == f"E/antenna.{name}"]
    current = sum(streams, np.zeros(fields.mass.space.size))
    if model.self_field:
        static = streams[len(moving) :]
        for species, stream in zip(moving, streams):
            velocity = _bunch_velocity(fields, species, block := species.block(state), stream)
            if velocity is not None and (changes := initial.moving(species.charge_load(block), velocity)):
                state[fields.ampere.block] += changes[0]
                state[fields.faraday.block] += changes[1]
            else:
                static.append(stream)
        if static:
            state[fields.faraday.block] += initial.steady(np.sum(static, axis=0))
    elif streams and domain.total(abs(current).sum() - 0.01 * np.abs(streams).sum()) > 0:  # they may cancel
        if _lacks_own_field(fields, context.sides, state, current, fields.charge(state) + fields.gauss.background):
            warn(
                "the initial current has no magnetic field of its own, so it will send out a wave. Set "
                "fields.self_field = true to start with that field."
            )


def _lacks_own_field(
    fields: "MaxwellEquations", sides: list[Side], state: Array, current: Array, charge: Array
) -> bool:
    """Whether a net current varies across its direction or runs along a wall, with no curl of B to match."""
    domain = fields.domain
    rule, weights = domain.reference.rule, domain.weights(domain.reference.rule)

    density = _density(fields, current)
    net, size = domain.total(np.einsum("cpi,cp->i", density, weights)), _gross(fields, density)
    net_charge = domain.total(abs(charge).sum())
    if np.linalg.norm(net) <= NET * size or size < SLOW * net_charge:
        return False
    if net_charge < 1e-6 * size and _moves_charge(fields, current):  # a bunch that is meant to start with no field
        return False
    missing = _density(fields, current - fields.curl.weak(state[fields.faraday.block]))
    if _gross(fields, missing) < NET * size:
        return False
    direction = net / np.linalg.norm(net)
    markers = [marker for side in sides if side.conditions.field_wall.holds_charge for marker in side.markers]
    if Points(domain, markers).largest([1 - dot(normal(domain.dimension), direction.tolist()) ** 2])[0] > 0.5:
        return True
    spans = (domain.mesh.upper - domain.mesh.lower) / domain.mesh.length_unit
    waves = np.exp(2j * np.pi * domain.positions(rule.points) / spans)
    modes = [domain.total(np.einsum("cp,cpi->i", missing @ direction * weights, waves**m)) for m in (1, 2, 3)]
    return bool(np.max(np.abs(modes) * (1 - direction[: domain.dimension] ** 2)) > 0.05 * size)
