"""Writing the state to checkpoints, and resuming from them."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.discretization.system import System
from femom.errors import InputError
from femom.results.checkpoint import Checkpoint, write_checkpoint
from femom.results.folder import Folder
from femom.timestepping.integrator import Callback, Clock, Integrator

WITH_THE_CLOCK = ("initial_energy", "initial_masses", "peak_energy", "gauss_correction")  # of the history, in format 1


def _identity(system: System) -> dict[str, Any]:
    domain, mesh, settings = system.domain, system.domain.mesh, system.problem.settings
    centres = domain.positions(domain.reference.nodes).mean(axis=1) - mesh.lower / mesh.length_unit
    weights = 1 + mesh.cell_ids * 0.6180339887 % 1  # tell apart meshes that differ only in the order of their cells
    return {
        "units": settings.units,
        "order": domain.order,
        "momentum_dimensions": settings.momentum_dimensions,
        "fields model": type(system.problem.fields).__name__,
        "mesh": [mesh.cell_count, mesh.length_unit, *domain.total(weights @ centres).tolist()],
        "list of species": [each.name for each in system.species],
        **{f"{key} of {each.name}": value for each in system.species for key, value in each.identity().items()},
        "list of open boundaries and sources": [term.column for term in system.budget_terms],
    }


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return abs(first - second) <= 1e-9 * abs(first)
    return bool(first == second)


class Checkpoints(Callback):
    """Writes one at each interval and at the end, and when a run is stopped in a state that is still sound."""

    writes_first = False

    def __init__(self, system: System, folder: Folder, interval: float | None) -> None:
        self._system, self._folder, self.interval = system, folder, interval
        self._path, self._written = folder.path / "checkpoints", -1

    def _arrays(self, state: Array, prefix: str) -> dict[str, Array]:
        system, domain = self._system, self._system.domain
        groups = {f"species{k}": each.stored(state[system.blocks[k]]) for k, each in enumerate(system.species)}
        if system.field.magnetic:
            system.load(0.0, state)
            nodes, chunks = domain.reference.nodes, list(domain.chunks(domain.reference.size))
            values = [
                np.concatenate([each.space.evaluate(each.values, nodes, cells) for cells in chunks])
                for each in system.field.solved
            ]
            groups["fields"] = domain.rows(dict(zip("EB", values)))
        return {
            f"{prefix}.{group}.{name}": values for group, arrays in groups.items() for name, values in arrays.items()
        }

    def output(self, integrator: Integrator, time: float) -> None:
        system, history, clock = self._system, self._system.history, integrator.clock
        if clock.steps == self._written:
            return
        states = {"state": integrator.state} | ({} if history.mean_state is None else {"mean": history.mean_state})
        description = {
            "identity": _identity(system),
            "clock": asdict(clock) | {key: getattr(history, key) for key in WITH_THE_CLOCK},
            "flows": {name: list(system.budget(state).values()) for name, state in states.items()},
            "counters": [each.counters for each in system.species],
            "monitor": history.monitor,
            "energy_correction": history.energy_correction,
        }
        arrays = {key: values for name, state in states.items() for key, values in self._arrays(state, name).items()}
        self._folder.flush_rows()
        write_checkpoint(self._path, clock.steps, description, arrays, integrator.comm)
        self._written = clock.steps

    def finish(self, integrator: Integrator, status: str, message: str) -> None:
        if status in ("interrupted", "failed"):
            self.output(integrator, integrator.user_time)

    def _restored(self, checkpoint: Checkpoint, prefix: str) -> Array:
        system, domain = self._system, self._system.domain
        blocks = [
            each.restored(partial(checkpoint.rows, f"{prefix}.species{k}")) for k, each in enumerate(system.species)
        ]
        system.lay_out()
        budget = np.multiply(checkpoint.manifest["flows"][prefix], domain.comm.rank == 0)
        state = np.concatenate([np.zeros(system.fields.size), *blocks, budget])
        if system.field.magnetic:
            values = domain.from_rows(partial(checkpoint.rows, f"{prefix}.fields"))
            electric, magnetic = (
                each.space.from_values(values[name], domain.reference.nodes)
                for name, each in zip("EB", system.field.solved)
            )
            state[system.field_block] = system.fields.from_fields(electric, magnetic, partial(system.charge, state))
        return state

    def resume(self, integrator: Integrator) -> None:
        """Put the integrator and the system in the state of the latest checkpoint that is whole."""
        system, history, checkpoint = self._system, self._system.history, Checkpoint(self._path, integrator.comm)
        manifest = checkpoint.manifest
        for key, value in _identity(system).items():
            if not _same(manifest["identity"].get(key), value):
                values = "" if key == "mesh" else f" ({manifest['identity'].get(key)}, not {value})"
                raise InputError(
                    f"the checkpoint in {self._folder.path} was written with another {key}{values}. "
                    "Resume with the case that wrote it, or start anew in another folder."
                )
        integrator.replace_state(self._restored(checkpoint, "state"))
        if history.mean_state is not None:
            history.mean_state = self._restored(checkpoint, "mean" if "mean" in manifest["flows"] else "state")
        for key in WITH_THE_CLOCK:
            setattr(history, key, manifest["clock"].pop(key))
        history.monitor, history.energy_correction = manifest["monitor"], manifest["energy_correction"]
        integrator.clock = Clock(**manifest["clock"])
        for species, counters in zip(system.species, manifest["counters"]):
            species.counters = counters
        self._written = integrator.clock.steps
