"""Snapshots: the fields and moments on each cell's lattice of points, and the particles."""

import numpy as np

from femom.diagnostics.observer import SNAPSHOT_DEGREE, Observer
from femom.fem.reference import simplex_lattice
from femom.results.folder import Folder
from femom.results.paraview import write_grid
from femom.results.particle_files import Cloud, write_particles
from femom.system.semidiscretization import System
from femom.timestepping.integrator import Callback, Integrator


class Snapshots(Callback):
    def __init__(self, system: System, folder: Folder, interval: float | None) -> None:
        self._system, self._domain, self._folder, self.interval = system, system.domain, folder, interval
        self._observer = Observer(system, SNAPSHOT_DEGREE)
        self._points, self._simplices = simplex_lattice(
            self._domain.dimension, self._domain.order, whole_cube=self._domain.mesh.cell_type == "quadrilateral"
        )

    def output(self, integrator: Integrator, time: float) -> None:
        system, state, earlier = self._system, integrator.state, self._folder.snapshots()
        file = f"snapshots/fields_{len(earlier):06d}.pvtu"
        self._observer.look(integrator.clock.time, state)
        self._write_fields(file)
        clouds = [
            Cloud(
                system.number(each.name),
                each.model,
                int(each.counters["count"]),
                each.records(state[system.blocks[k]]),
                system.domain.radial_axis is not None,
            )
            for k, each in system.particles.items()
        ]
        step, units = integrator.clock.last_step * integrator.time_unit, system.problem.settings.units
        write_particles(self._folder.path, len(earlier), time, step, units, clouds, integrator.comm)
        self._folder.list_snapshots([*earlier, (time, file)])

    def _write_fields(self, file: str) -> None:
        domain, points = self._domain, self._points
        values = self._observer.everywhere(points)
        values = values.reshape(-1, values.shape[-1])
        data = {"E": values[:, :3], "B": values[:, 3:6], **dict(zip(self._observer.names[6:], values.T[6:]))}
        positions = domain.positions(points).reshape(-1, domain.dimension) * domain.mesh.length_unit
        cells = (np.arange(domain.cell_count)[:, None, None] * len(points) + self._simplices).reshape(
            -1, domain.dimension + 1
        )
        if domain.dimension > 1:  # Firedrake's cells come in both orientations
            inverted = np.linalg.det(positions[cells[:, 1:]] - positions[cells[:, :1]]) < 0
            cells[inverted, :2] = cells[inverted, 1::-1]
        write_grid(self._folder.path / file, positions, cells, data, domain.comm)
