"""The simulation: a mesh, species and fields, ready to run."""

from collections.abc import Mapping, Sequence
from dataclasses import fields as dataclass_fields
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from femom.problem import checks
from femom.context import Context
from femom.errors import InputError, suggestion
from femom.timestepping.integrator import Evolution
from femom.fem.reference import Array
from femom.mesh import Mesh, as_mesh
from femom.problem.fields import Boundary, Fields
from femom.problem.memory import estimate_memory, require_memory
from femom.problem.problem import Problem, make_problem
from femom.problem.settings import Output, Settings
from femom.problem.species import Fluid, Species
from femom.results.folder import Folder, refuse_to_overwrite
from femom.discretization.observer import Observer, Places
from femom.callbacks.record import make_record
from femom.results.results import Results
from femom.timestepping.loop import Run
from femom.parallel import on_root, together, warn
from femom.discretization.particles.records import to_records
from femom.discretization.particles.solver import ParticleSolver
from femom.discretization.forecast import Forecast
from femom.discretization.system import System


class Simulation:
    """Species and fields on a mesh. `settings` are those of the [discretization] and [time] tables, and `units`.

    Under MPI every rank makes the same calls.
    """

    def __init__(
        self,
        mesh: Any,
        species: Sequence[Species] = (),
        fields: Fields | None = None,
        *,
        boundaries: Mapping[Any, Boundary] | None = None,
        **settings: Any,
    ) -> None:
        known = checks.known_keys(settings, "the arguments of Simulation", [f.name for f in dataclass_fields(Settings)])
        problem = make_problem(species, fields, boundaries, Settings(**known))
        self._set_up(as_mesh(mesh), problem)

    @classmethod
    def _of(cls, mesh: Mesh, problem: Problem) -> "Simulation":
        simulation = cls.__new__(cls)
        simulation._set_up(mesh, problem)
        return simulation

    def _set_up(self, mesh: Mesh, problem: Problem) -> None:
        self.mesh, self._problem = mesh, problem
        machine = mesh.comm.Split_type(MPI.COMM_TYPE_SHARED)
        ranks_here = machine.size
        machine.Free()
        together(
            mesh.comm, partial(require_memory, problem, mesh.cell_type, mesh.cell_count, mesh.comm.size, ranks_here)
        )
        self._system = System(Context(problem, mesh))
        self._folder: Folder | None = None
        self._source: dict[str, Any] = {}  # the case file that this came from

    @cached_property
    def _evolution(self) -> Evolution:
        return Evolution(self._system)

    @property
    def time(self) -> float:
        return self._evolution.clock.time * self._system.context.scales.time

    @property
    def unknowns(self) -> int:
        """The length of the state, over all ranks."""
        self._evolution  # noqa: B018  (particles know their number once they are loaded)
        return int(self.mesh.comm.allreduce(self._system.unknowns))

    def forecast(self) -> Forecast:
        """How long the exact closure can be trusted on this mesh, from the initial state."""
        return self._evolution.monitor.forecast

    def describe(self, until: float | None = None) -> str:
        """The mesh, the conditions, the size, the time step and the forecast, as text."""
        evolution, context, problem = self._evolution, self._system.context, self._problem
        unit, settings = context.scales.time, problem.settings
        if until is not None:
            evolution.start(until / unit)
        limits = evolution.limits()
        step = settings.step or limits.automatic * unit
        lines = [self.mesh.describe()]
        lines += [
            f"conditions on {side.key}: fields {side.conditions.fields}"
            + "".join(f", {each.name} {side.conditions.condition(each.name)}" for each in problem.species)
            for side in context.sides
        ]
        background = f", background {problem.fields.background}" if hasattr(problem.fields, "background") else ""
        lines += [f"fields: {type(problem.fields).__name__.lower()}{background}"]
        lines += [f"species {each.name}: {each.describe()}" for each in self._system.species]
        memory = estimate_memory(problem, self.mesh.cell_type, self.mesh.cell_count)
        lines += [
            f"unknowns: {self.unknowns} at order {context.domain.order}, in about {memory / 1e6:.3g} MB",
            f"time step: {settings.scheme}, "
            + (
                "limited only by the output interval"
                if step > 1e200
                else f"{step:.4g} (stable up to {limits.stable * unit:.4g})"
                + (f", {until / step:.3g} steps" if until else "")
            ),
            f"forecast: {self.forecast()}",
        ]
        return "\n".join(lines)

    def _check_run(self, until: float, output: Output, folder: Folder | None = None) -> Run:
        """Refuse what would stop a run up to a time, and warn of what is likely to spoil it."""
        context, evolution = self._system.context, self._evolution
        if until < self.time * (1 - 1e-12):
            raise InputError(f"the run is already at t = {self.time:.6g}, past the end, {until:.6g}. Raise time.end.")
        run = Run(evolution, until, output, folder)
        evolution.start(until / context.scales.time)
        for each in self._problem.species:
            if isinstance(each, Fluid) and each.closure == "exact" and context.domain.order <= each.degree:
                warn(
                    f"{each.label}: the density of the exact closure does not converge at order {context.domain.order} "
                    f"with degree {each.degree}. Raise discretization.order to {each.degree + 2}."
                )
        if until > self.forecast().trusted_until:
            warn(f"the end time, {until:.4g}, lies past the forecast: {self.forecast()}")
        step = evolution.fixed_step and evolution.fixed_step * context.scales.time
        if (
            step
            and not evolution.stepper.adaptive
            and step > (stable := evolution.limits().stable * context.scales.time)
        ):
            warn(f"time.step, {step:.4g}, is above the estimated stable step, {stable:.4g}. Lower it, or leave it out.")
        return run

    def run(
        self,
        until: float,
        output: str | Path | None = None,
        *,
        every: float | None = None,
        snapshots_every: float | None = None,
        checkpoint_every: float | None = None,
        probes: Mapping[str, Sequence[float]] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        progress: bool = True,
    ) -> Results:
        """Run up to a time. With no `output` folder the diagnostics stay in memory.

        A later call goes on from where this one ends. `resume` goes on from the folder's last checkpoint.
        Raises `Breakdown` if the solution can no longer be trusted, and keeps what was written.
        """
        end = checks.positive(until, "time.end")
        wanted = Output(every=every, snapshots_every=snapshots_every, checkpoint_every=checkpoint_every, probes=probes)
        if resume and (overwrite or output is None):
            raise InputError("resuming needs the output folder of an earlier run, and cannot overwrite it.")
        path = None if output is None else Path(output)
        continuing = resume or (self._folder is not None and self._folder.path == path and not overwrite)
        if path is not None and not (continuing or overwrite):
            on_root(self.mesh.comm, partial(refuse_to_overwrite, path))
        evolution = self._evolution
        folder = None if path is None else Folder(path, evolution)
        if folder and resume:
            folder.load_checkpoint()
        run = self._check_run(end, wanted, folder)
        run.record = make_record(self._system, {"end": end, "output": wanted}) | self._source
        run.begin(continuing, overwrite)
        self._folder = folder
        run.to_the_end(progress)
        return run.results()

    def particles(self, name: str) -> dict[str, Array]:
        """This rank's particles of a species, now: id, position, momentum, weight, and moments such as moment_x_ux."""
        state, system = self._evolution.state, self._system
        known = {
            each.name: (each, block)
            for each, block in zip(system.species, system.blocks)
            if isinstance(each, ParticleSolver)
        }
        if name not in known:
            raise InputError(f"there is no particle species '{name}'. {suggestion(name, known)}")
        species, block = known[name]
        return to_records(species, species.ids.copy(), species.rows(state[block]))

    def evaluate(self, name: str, points: Any) -> Array:
        """A quantity such as "Ez" or "electrons.density" at points [point, axis], now. Outside the mesh it is NaN."""
        observer = Observer(self._system, degree=64)
        if name not in observer.names:
            raise InputError(f"there is no quantity '{name}'. {suggestion(name, observer.names)}")
        observer.look(self._evolution.clock.time, self._evolution.state)
        return observer.at(Places(self._system, np.asarray(points, dtype=float)))[:, observer.names.index(name)]
