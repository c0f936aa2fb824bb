"""What happens to particles between steps: they bounce, leave, enter, and move to the ranks that own their places."""

from dataclasses import dataclass

import numpy as np

from femom.arrays import Array
from femom.discretization.budget import BudgetTerm
from femom.discretization.particles.grid import REACH
from femom.discretization.particles.injection import Injector
from femom.discretization.particles.routing import sent
from femom.discretization.particles.solver import ParticleSolver
from femom.discretization.particles.wall_layer import WallLayer
from femom.symbolic.variables import bind, normal

MOST_BOUNCES = 50  # in one step


@dataclass(frozen=True)
class Crossing:
    """Particles as they are on the walls, and the marker that each is at. `sign` is 1 if they leave, and else −1."""

    rows: Array
    markers: Array
    sign: int


@dataclass(frozen=True)
class Exchange:
    """The particles after a step, and this rank's share of what crossed the walls."""

    ids: Array
    rows: Array
    gains: dict[BudgetTerm, float]
    crossed: bool  # whether any particle on any rank has
    crossings: list[Crossing]


class Migration:
    """Follows one species' particles through walls and across ranks."""

    def __init__(self, species: ParticleSolver) -> None:
        self.species, self._equations, self._sides = species, species.equations, species.sides
        self._injectors = {
            k: Injector(species, side, species.typical_weight or species.domain.volume / 1000)
            for k, side in enumerate(self._sides)
            if side.key in species.inflows
        }
        # The side of each open marker. The last entry stays −1, for particles that meet none.
        self._exits = np.full(max(species.domain.mesh.markers, default=0) + 2, -1)
        for k, side in enumerate(self._sides):
            self._exits[list(side.markers)] = -1 if side.conditions.species_wall(species.name).closed else k
        self._mirrored = self._equations.reflected() if self._sides else []
        feels_walls = species.charge and species.field.potential_space and (self._exits >= 0).any()
        self.layer = WallLayer(species) if feels_walls else None
        self.displacement: Array | None = None  # within that layer, in the latest step

    def prepare(self, end: float) -> None:
        for injector in self._injectors.values():
            injector.prepare(end)
        self.species.inflow_speed = max([each.speed for each in self._injectors.values()], default=0.0)

    def require_room(self, start: float, end: float) -> None:
        """Raise Breakdown if those that will enter between two times do not fit in memory. Collective."""
        entering = sum(each.count(start, end) for each in self._injectors.values())
        self.species.room.require(len(self.species.ids) + entering)

    def before_step(self, state: Array) -> None:
        self._origins = self.species.rows(state)[:, self._equations.position].copy()
        if self.layer:
            self.layer.before_step(self.species.rows(state))

    def moved_too_far(self, state: Array) -> bool:
        moves = abs(self.species.rows(state)[:, self._equations.position] - self._origins).max(axis=0, initial=0)
        return self.species.domain.maximum(moves / self.species.grid.spacing) > REACH

    def bounce(self, state: Array) -> None:
        """Reflect in place. Those that meet an open wall stop on it, until `exchange` takes them away."""
        self.species.end_step(state)
        self.species.room.stepped = len(self.species.ids)
        self._leaving, self._overshoots = self._follow(self._origins, self.species.rows(state))

    def _follow(self, origins: Array, rows: Array) -> tuple[Array, Array]:
        """Follow each path through its reflections. Give the marker that it leaves by, or −1, and its overshoot."""
        walls, position = self.species.walls, self._equations.position
        leaving, active = np.full(len(rows), -1), np.arange(len(rows) if self._sides else 0)
        origins, overshoots = origins[active], np.zeros_like(origins)
        for _ in range(MOST_BOUNCES):
            ends = rows[active, position]
            paths, facets, fractions = walls.first_hits(origins, ends)
            if not len(paths):
                break
            hits = origins[paths] + fractions[:, None] * (ends - origins)[paths]
            exits, normals, beyond = self._exits[walls.markers[facets]], walls.normals[facets], ends[paths] - hits
            origins = np.where(fractions[:, None] > 0, hits, origins[paths])
            stays, active = exits < 0, active[paths]
            leaving[active] = np.where(stays, -1, walls.markers[facets])
            rows[active[stays]] = self.species.pointwise(
                self._mirrored, rows[active[stays]], **bind(normal(normals.shape[1]), normals[stays].T)
            )
            outwards = (beyond * normals).sum(axis=1, keepdims=True) * normals
            overshoots[active[~stays]] = outwards[~stays]
            rows[active, position] = np.where(stays[:, None], hits + beyond - 2 * outwards, origins)
            active, origins = active[stays], origins[stays]
        else:  # wedged in a sharp corner: stay at the last wall
            rows[active, position] = origins
        if self.species.grid.periods.any():
            rows[:, position] = self.species.grid.wrapped(rows[:, position])
        return leaving, overshoots

    def exchange(self, state: Array, start: float, end: float) -> Exchange | None:
        """None if no particle on any rank leaves, enters or changes its rank. Collective."""
        species = self.species
        ids, rows, leaving = species.ids, species.rows(state), self._leaving
        gains: dict[BudgetTerm, float] = {}
        crossings: list[Crossing] = []
        crossed, overshoots = [rows[leaving >= 0]], [self._overshoots[leaving >= 0]]

        def count(side: int, crossing: Array, sign: int) -> None:
            energy, mass = species.pointwise(species.total_expressions[:2], crossing, end).sum(axis=0)
            for quantity, value in (("energy", energy), ("mass", mass)):
                term = BudgetTerm(quantity, str(self._sides[side].key), species.name)
                gains[term] = gains.get(term, 0.0) + sign * value

        for side, injector in self._injectors.items():
            new_ids, new_rows, entries, markers = injector.emitted(start, end)
            crossings.append(Crossing(new_rows.copy(), markers, -1))
            crossings[-1].rows[:, self._equations.position] = entries
            count(side, new_rows, 1)
            overshoots.append(entries - new_rows[:, self._equations.position])  # they have come in without a force
            leaving = np.concatenate([leaving, self._follow(entries, new_rows)[0]])
            crossed.append(new_rows)
            ids, rows = np.concatenate([ids, new_ids]), np.concatenate([rows, new_rows])
        for side in np.unique(self._exits[leaving[leaving >= 0]]):
            count(side, rows[self._exits[leaving] == side], -1)
        crossings.append(Crossing(rows[leaving >= 0], leaving[leaving >= 0], 1))
        if self.layer:
            self.displacement = self.layer.displacement(rows[leaving < 0], *map(np.concatenate, (crossed, overshoots)))
        comm = species.domain.comm
        owners = species.owners(rows[:, self._equations.position]) if comm.size > 1 else np.zeros(len(ids), dtype=int)
        owners = np.where(leaving >= 0, -1, np.where(owners < 0, comm.rank, owners))
        if not species.domain.maximum(len(ids) != len(species.ids) or (owners != comm.rank).any()):
            return None
        ids, rows = sent(comm, owners, ids, rows)
        return Exchange(ids, rows, gains, bool(species.domain.maximum(sum(map(len, crossed)))), crossings)
