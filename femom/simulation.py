"""The simulation: a mesh, species and fields, ready to run."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields as dataclass_fields
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from femom.arrays import Array
from femom.boundaries.particle_exchange import ParticleExchange
from femom.collisions.gas_kicks import GasKicks
from femom.coupling.energy_correction import EnergyCorrection
from femom.diagnostics.advice import advice
from femom.diagnostics.checkpoints import Checkpoints
from femom.diagnostics.description import describe_forms, describe_problem, describe_resolution, describe_step
from femom.diagnostics.forecast import Forecast, forecast
from femom.diagnostics.monitor import Monitor
from femom.diagnostics.observer import EVERY_DEGREE, Observer, Places
from femom.diagnostics.record import Record
from femom.diagnostics.resolution import Resolution, resolutions
from femom.diagnostics.snapshots import Snapshots
from femom.diagnostics.table import Diagnostics
from femom.diagnostics.verdict import Verdict
from femom.errors import InputError, suggestion
from femom.fem.user_mesh import UserMesh
from femom.fields.field_work import field_work
from femom.fields.settling import settling
from femom.fluids.limiting import Limiters
from femom.hybrid.handover import HandOver
from femom.mesh import Mesh, as_mesh
from femom.parallel import on_root, together, warn
from femom.particles.leapfrog import Leapfrog
from femom.problem import checks
from femom.problem.collisions import Collision
from femom.problem.constants import in_units
from femom.problem.fields import Boundary, Fields
from femom.problem.materials import Material
from femom.problem.memory import require_memory
from femom.problem.problem import Problem, make_problem
from femom.problem.settings import Output, Settings
from femom.problem.sources import Source
from femom.problem.species import Species
from femom.problem.terms import Term
from femom.problem.unused import unused_input
from femom.results.folder import Folder, refuse_to_overwrite
from femom.results.openpmd_reader import from_file
from femom.results.results import Results, load_results
from femom.sources.creation import Creation
from femom.symbolic.guards import require_in_range
from femom.system.all_forms import all_forms
from femom.system.semidiscretization import System
from femom.timestepping.integrator import Callback, Integrator
from femom.timestepping.loop import Loop
from femom.timestepping.methods import scheme_for
from femom.user.callbacks import UserCallbacks


class Simulation:
    """Species and fields on a mesh. Under MPI every rank makes the same calls.

    Args:
        mesh: From `load_mesh` or `box_mesh`, or a Firedrake or Netgen mesh.
        species: A list of `Fluid` and `Particles`.
        fields: `Maxwell` (the default), `Electrostatic` or `Prescribed`.
        boundaries: A `Boundary` for each boundary's name or number. `"default"` stands for all the others, which
            otherwise are conducting and reflecting.
        materials: A `Material` for each region's name or number. `"default"` fills the rest, else vacuum does.
        collisions: A list of `Collision`.
        sources: A list of `Source`.
        terms: A list of `Term`, to add to the equations.

    Keyword Args:
        units (str): `"normalized"` (c = ε0 = 1, the default), `"si"` or `"gaussian"`. All input and output is in these.
        order (int): The polynomial order. The default is N + 2 for the exact closure, else 3.
        momentum_dimensions (int): 1, 2 or 3 (the default).
        conserve_energy (bool): Whether to correct the energy to round-off after each step.
        smoothing (bool): Whether to win back the orders that the exact closure loses.
        solver (str): `"auto"`, `"direct"`, `"iterative"` or `"loose"`.
        kernels (str): `"tuned"`, or `"assembled"` to have Firedrake assemble the forms.
        scheme (str): `"rk4"`, `"rk3"`, `"adaptive"`, `"imex"`, or for particles `"leapfrog"`.
        step (float | str): The largest time step (s in SI). By default femom chooses one that resolves plasma and
            cyclotron oscillations, and with `"stable"` one that is only stable for them.
        tolerance (float): The relative error in one step of the adaptive scheme.
        implicit_oscillations (bool): Whether the step may pass over the fluids' plasma and cyclotron periods.
        implicit_small_cells (bool): Whether to keep small cells from setting the step of light waves.
        monitor (bool): Whether to stop when the solution turns to noise.
        petsc_options (dict): Options for PETSc's time stepper and solvers.

    Attributes:
        mesh (Mesh): The mesh as femom has distributed it.
    """

    def __init__(
        self,
        mesh: Any,
        species: Sequence[Species] = (),
        fields: Fields | None = None,
        *,
        boundaries: Mapping[Any, Boundary] | None = None,
        materials: Mapping[Any, Material] | None = None,
        collisions: Sequence[Collision] = (),
        sources: Sequence[Source] = (),
        terms: Sequence[Term] = (),
        **settings: Any,
    ) -> None:
        known = checks.known_keys(settings, "the arguments of Simulation", [f.name for f in dataclass_fields(Settings)])
        problem = make_problem(species, fields, boundaries, Settings(**known), terms, collisions, sources, materials)
        self._set_up(as_mesh(mesh), problem)

    @classmethod
    def _of(cls, mesh: Mesh, problem: Problem, coarser: UserMesh | None = None) -> "Simulation":
        simulation = cls.__new__(cls)
        simulation._set_up(mesh, problem, coarser)
        return simulation

    def _set_up(self, mesh: Mesh, problem: Problem, coarser: UserMesh | None = None) -> None:
        self.mesh, self._problem = mesh, problem
        machine = mesh.comm.Split_type(MPI.COMM_TYPE_SHARED)
        ranks_here = machine.size
        machine.Free()
        together(
            mesh.comm, partial(require_memory, problem, mesh.cell_type, mesh.cell_count, mesh.comm.size, ranks_here)
        )
        read_particles = partial(from_file, dimension=mesh.dimension, units=problem.settings.units)
        self._system = System(problem, mesh, read_particles, coarser)
        for message in unused_input(problem, mesh.dimension, [side.key for side in self._system.sides]):
            warn(message)
        self._resolutions: list[Resolution] = []  # of the latest run
        self._folder: Folder | None = None
        self._source: dict[str, Any] = {}  # the case file that this came from
        self._last_results: Callable[[], Results] | None = None
        self._running = False

    @cached_property
    def _integrator(self) -> Integrator:
        system, settings, unit = self._system, self._problem.settings, self._system.scales.time
        state = system.initial_state()
        self._forecast = forecast(system, state)
        has_stages = bool(system.oscillations or system.fields.conduction)
        scheme = scheme_for(settings.scheme, system.options, bool(settings.given_step), has_stages)
        integrator = Integrator(system, state, scheme, system.options, self.mesh.comm, unit, settings.tolerance)
        integrator.fixed_step = settings.given_step and settings.given_step / unit
        integrator.splitting = Leapfrog(system) if scheme.leaps else None
        integrator.callbacks = [
            *settling(system),
            *field_work(system),
            *([GasKicks(system), ParticleExchange(system)] if system.particles else []),
            *([Creation(system)] if system.sources else []),
            Limiters(system),
            *(HandOver(system, k) for k in system.handed),
            *([EnergyCorrection(system, state)] if settings.conserve_energy else []),
            Monitor(system, state, self._forecast),
        ]
        return integrator

    @property
    def time(self) -> float:
        """The time that the solution has reached (s in SI)."""
        return self._integrator.clock.time * self._integrator.time_unit

    @property
    def unknowns(self) -> int:
        """The length of the state, over all ranks."""
        self._integrator  # noqa: B018  (particles know their number once they are loaded)
        return int(self.mesh.comm.allreduce(self._system.unknowns))

    @property
    def results(self) -> Results:
        """The results of the latest run so far, also if it is going on or has raised an error."""
        if self._last_results is None:
            raise InputError("there are no results before a run. Call run() first.")
        return self._last_results()

    def forecast(self) -> Forecast:
        """Return how long the exact closure can be trusted on this mesh, from the initial state."""
        self._integrator  # noqa: B018
        return self._forecast

    def describe(self, until: float | None = None) -> str:
        """Return the mesh, the conditions, the size, how each term is evaluated, the step and the forecast, as text.

        Args:
            until: An end time (s in SI), to count the steps to.
        """
        integrator = self._integrator
        if until is not None and not self._running:
            integrator.start(until / integrator.time_unit)
        limits, end = integrator.limits(), (until or 0) / integrator.time_unit
        return "\n".join(
            [
                *describe_problem(self._system),
                describe_resolution(resolutions(self._system, integrator.clock.time, end)),
                *describe_forms(self._system),
                describe_step(self._system, limits.automatic, limits.stable, limits.unresolved, limits.implicit, until),
                f"forecast: {self.forecast()}",
            ]
        )

    def _check_run(self, until: float, output: Output) -> None:
        """Refuse what would stop a run up to a time, and warn of what is likely to spoil it."""
        integrator, unit = self._integrator, self._integrator.time_unit
        if until < self.time * (1 - 1e-12):
            raise InputError(f"the run is already at t = {self.time:.6g}, past the end, {until:.6g}. Raise time.end.")
        output.check_counts(until)
        require_in_range(self._problem.lasting_inputs(), until)
        self._take_in_changes()
        integrator.start(until / unit)
        self._resolutions = resolutions(self._system, integrator.clock.time, until / unit)
        for message in advice(self._system, self._resolutions):
            warn(message)
        if until > self.forecast().trusted_until:
            warn(f"the end time, {until:.4g}, lies past the forecast: {self.forecast()}")
        step = self._problem.settings.given_step
        if step and not integrator.stepper.adaptive and step > (stable := integrator.limits().stable * unit):
            warn(f"time.step, {step:.4g}, is above the estimated stable step, {stable:.4g}. Lower it, or leave it out.")
        elif step and not integrator.stepper.adaptive:
            now, end = integrator.clock.time, until / unit
            rate = self._system.driving_rates(now, integrator.state, end - now, end)[1][-1] / unit
            if rate * min(step, output.row_interval(until)) > 1.5:
                warn(f"time.step, {step:.4g}, is too long to follow the sources. Lower it, or leave it out.")

    def _check_case(self, until: float, output: Output) -> None:
        """All that a run would refuse or warn of, without running."""
        Diagnostics(self._system, output.row_interval(until), output.probes, {})
        self._check_run(until, output)

    def run(
        self,
        until: float,
        output: str | Path | None = None,
        *,
        every: float | None = None,
        snapshots_every: float | None = None,
        checkpoint_every: float | None = None,
        probes: Mapping[str, Sequence[float]] | None = None,
        diagnostics: Mapping[str, Callable[[Any], Any]] | None = None,
        callbacks: Sequence[Callable[["Simulation"], Any]] = (),
        resume: bool = False,
        overwrite: bool = False,
        progress: bool = True,
    ) -> Results:
        """Run up to a time. A later call goes on from where this one ends.

        Args:
            until: The end time (s in SI).
            output: A folder for the results. Without one the diagnostics stay in memory, and nothing else is kept.
            every: The time between rows of the diagnostics; by default a hundredth of `until`.
            snapshots_every: The time between ParaView files; by default there is one at each end.
            checkpoint_every: The time between checkpoints; by default there is one at the end.
            probes: Points (m in SI) by name, whose fields and moments become columns.
            diagnostics: Functions `f(state)` by name. Each returns a UFL functional, whose value becomes a column.
            callbacks: Functions `f(simulation)`, called on every rank after each row. If one raises an error, all
                ranks raise it, after a checkpoint.
            resume: Whether to go on from the folder's last checkpoint. A run that was stopped before its first begins
                again.
            overwrite: Whether to replace the folder's results.
            progress: Whether to show a progress bar.

        Raises:
            InputError: For bad input, before anything is written.
            Breakdown: If the solution can no longer be trusted. What was written is kept.
            Interrupted: On Ctrl-C, SIGTERM or SIGUSR1, after a checkpoint.
        """
        until, every, snapshots_every, checkpoint_every, probes = in_units(
            (until, every, snapshots_every, checkpoint_every, probes), self._problem.settings.units
        )
        end = checks.positive(until, "time.end")
        wanted = Output(every=every, snapshots_every=snapshots_every, checkpoint_every=checkpoint_every, probes=probes)
        if resume and (overwrite or output is None):
            raise InputError("resuming needs the output folder of an earlier run, and cannot overwrite it.")
        if not isinstance(callbacks, Sequence) or not all(map(callable, callbacks)):
            raise InputError("callbacks must be a list of functions, each of which takes the simulation.")
        if self._running:
            raise InputError("a callback cannot start a run of its own simulation. Call run() again afterwards.")
        path = None if output is None else Path(output)
        for key in (key for key in ("snapshots_every", "checkpoint_every") if path is None and getattr(wanted, key)):
            warn(f"{key} has no effect without an output folder. Give one.")
        continuing = resume or (self._folder is not None and self._folder.path == path and not overwrite)
        if path is not None and not (continuing or overwrite):
            on_root(self.mesh.comm, partial(refuse_to_overwrite, path))

        system, integrator, interval = self._system, self._integrator, wanted.row_interval(end)
        folder = None if path is None else Folder(path, self.mesh.comm)
        table = Diagnostics(system, interval, wanted.probes, diagnostics or {})
        record = Record(system, folder, {"end": end, "output": wanted}, self._source)
        outputs: list[Callback] = [table]
        if folder:
            checkpoints = Checkpoints(system, folder, wanted.checkpoint_every, end, record.case)
            outputs += [Snapshots(system, folder, wanted.snapshots_every), checkpoints]
            if resume and not checkpoints.resume(integrator):
                continuing, overwrite = False, True

            def begin(header: list[str]) -> None:
                folder.begin(header, overwrite, checkpoints.description())

            table.write_to(folder, None if continuing else begin)
        outputs.append(record)
        if callbacks:
            last_words = partial(record.finish, integrator, "failed", alone=True)
            outputs.append(
                UserCallbacks([partial(f, self) for f in callbacks], interval, self._take_in_changes, last_words)
            )
        self._check_run(end, wanted)
        outputs.append(Verdict(system, self._resolutions))
        record.content["resolution"] = [
            {"length": each.length, "of": each.source, "cells": each.cells} for each in self._resolutions
        ]
        if progress and self.mesh.comm.rank == 0:
            print(describe_resolution(self._resolutions), file=sys.stderr)
        loop = Loop(integrator, end, outputs, f" A checkpoint is in {path}: go on with --resume." if folder else "")
        loop.start()
        self._folder, self._running = folder, True
        self._last_results = partial(load_results, path) if path else lambda: Results(table.columns(), record.content)
        try:
            loop.run(not continuing, progress)
        except InputError as error:  # such as a table that ends too soon, which not every rank need meet
            if self.mesh.comm.rank == 0 and record.content["status"] == "running":
                record.finish(integrator, "failed", str(error), alone=True)
            raise
        finally:
            self._running = False
        system.options.report_unbuilt()
        results = self.results
        self.mesh.comm.barrier()  # a next run must not change the folder under a slow reader
        return results

    def _take_in_changes(self) -> None:
        if self._system.take_in_changes():
            self._integrator.review_within(0)

    def function(self, name: str) -> Any:
        """Return a copy of a quantity, as it is now, as a Firedrake Function in your units and coordinates.

        It is discontinuous, of the simulation's order, and on `mesh.unscaled`: the very Firedrake mesh that you gave,
        if you gave one. E and B leave out the external fields.

        Args:
            name: `"E"`, `"B"` or a fluid's `"e.v"`, each with three components, or a scalar such as `"Ez"`,
                `"e.density"`, `"e.v_x"`, `"e.S_xx"`, or in an electrostatic run `"potential"`.
        """
        observer, reference = self._observer(), self._system.domain.reference
        components: list[Any] = [name] if name in observer.names else self._system.user_state.components(name)
        values = observer.everywhere(reference.nodes, [observer.names.index(each) for each in components if each])
        values = (
            np.pad(values, [(0, 0), (0, 0), (0, components.count(None))]) if len(components) > 1 else values[..., 0]
        )
        function = self._system.user_mesh.copy_out(values, reference.element)
        function.rename(name)
        return function

    def forms(self) -> dict[str, Any]:
        """Return the UFL forms that the run solves, by labels such as `"E/curl"`, `"e/flux"` and `"E/ohm"`.

        Each is a term on the right side of `(∂t q, w) = …`, in the solver's scaled units and on `mesh.firedrake`. Their
        Functions are given the present state, so `assemble` evaluates them.
        """
        return all_forms(self._system, self._integrator.clock.time, self._integrator.state)

    def particles(self, name: str) -> dict[str, Array]:
        """Return this rank's particles of a species as they are now, or those that a fluid has handed over.

        Returns:
            The arrays `id`, `position` (m in SI), `momentum` of one real particle (kg m/s in SI), `weight`, and
                moments such as `moment_x_ux`.
        """
        state, system = self._integrator.state, self._system
        known = {each.name: k for k, each in system.particles.items()}
        if name not in known:
            raise InputError(f"there is no particle species '{name}'. {suggestion(name, known)}")
        return system.particles[known[name]].records(state[system.blocks[known[name]]])

    def evaluate(self, name: str, points: Any) -> Array:
        """Return a scalar quantity at points, as it is now and in your units. Outside the mesh it is NaN.

        Args:
            name: Such as `"Ez"` or `"electrons.density"`.
            points: An array [point, axis] (m in SI), the same on all ranks.
        """
        observer = self._observer()
        if name not in observer.names:
            raise InputError(f"there is no quantity '{name}'. {suggestion(name, observer.names)}")
        return observer.at(Places(self._system, np.asarray(points, dtype=float)))[:, observer.names.index(name)]

    def _observer(self) -> Observer:
        observer = Observer(self._system, EVERY_DEGREE)
        observer.look(self._integrator.clock.time, self._integrator.state)
        return observer
