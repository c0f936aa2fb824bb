"""Checkpoints: atomic, versioned, and readable on any number of ranks. docs/results.md describes the format."""

import json
import shutil
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from femom.errors import InputError
from femom.timestepping.integrator import Clock, Evolution
from femom.fem.reference import Array
from femom.results.files import flush_to_disk
from femom.parallel import on_root, together, warn
from femom.discretization.system import System

FORMAT_VERSION = 1
KEPT = 2


def _identity(system: System) -> dict[str, Any]:
    context = system.context
    domain, mesh = context.domain, context.domain.mesh
    centres = domain.positions(domain.reference.nodes).mean(axis=1) - mesh.lower / mesh.length_unit
    weights = 1 + mesh.cell_ids * 0.6180339887 % 1  # tell apart meshes that differ only in the order of their cells
    return {
        "units": context.settings.units,
        "order": domain.order,
        "momentum_dimensions": context.settings.momentum_dimensions,
        "fields model": type(context.problem.fields).__name__,
        "mesh": [mesh.cell_count, mesh.length_unit, *domain.total(weights @ centres).tolist()],
        "list of species": [each.name for each in system.species],
        **{f"{key} of {each.name}": value for each in system.species for key, value in each.identity().items()},
        "list of open boundaries and sources": [flow.column for flow in system.flows],
    }


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return abs(first - second) <= 1e-9 * abs(first)
    return bool(first == second)


def _arrays(system: System, state: Array, prefix: str) -> dict[str, Array]:
    domain, local = system.context.domain, system.context.fields
    groups = {
        f"species{k}": each.stored(state[block]) for k, (each, block) in enumerate(zip(system.species, system.blocks))
    }
    if local.electric_space and local.magnetic_space:
        system.load(0.0, state)
        groups["fields"] = domain.rows(
            {
                name: np.concatenate(
                    [
                        space.evaluate(vector, domain.reference.nodes, cells)
                        for cells in domain.chunks(domain.reference.size)
                    ]
                )
                for name, space, vector in (
                    ("E", local.electric_space, local.electric),
                    ("B", local.magnetic_space, local.magnetic),
                )
            }
        )
    return {f"{prefix}.{group}.{name}": values for group, arrays in groups.items() for name, values in arrays.items()}


def _states(evolution: Evolution) -> dict[str, Array]:
    mean = evolution.correction.mean if evolution.correction else None
    return {"state": evolution.state} if mean is None else {"state": evolution.state, "mean": mean}


def write_checkpoint(folder: Path, evolution: Evolution) -> Path:
    """The files go into a hidden folder, which gets its name only when all of them are on disk."""
    system, comm = evolution.system, evolution.context.comm
    final, scratch = folder / f"step_{evolution.clock.steps:010d}", folder / ".partial"
    arrays = {
        key: values
        for name, state in _states(evolution).items()
        for key, values in _arrays(system, state, name).items()
    }
    manifest = {
        "format": FORMAT_VERSION,
        "ranks": comm.size,
        "identity": _identity(system),
        "clock": asdict(evolution.clock),
        "flows": {name: list(system.flow_totals(state).values()) for name, state in _states(evolution).items()},
        "counters": [each.counters for each in system.species],
        "monitor": evolution.monitor.memory,
        "energy_correction": evolution.correction.total if evolution.correction else 0.0,
    }

    def prepare() -> None:
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(parents=True)

    def write() -> None:
        np.savez(scratch / f"rank{comm.rank}.npz", allow_pickle=False, **arrays)
        flush_to_disk(scratch / f"rank{comm.rank}.npz")

    def commit() -> None:
        (scratch / "manifest.json").write_text(json.dumps(manifest, indent=1))
        flush_to_disk(scratch / "manifest.json")
        flush_to_disk(scratch)
        shutil.rmtree(final, ignore_errors=True)
        scratch.rename(final)
        flush_to_disk(folder)
        for old in [each for each in sorted(folder.glob("step_*")) if each <= final][:-KEPT]:
            shutil.rmtree(old)

    try:
        on_root(comm, prepare)
        together(comm, write)
        on_root(comm, commit)
    except OSError:
        on_root(comm, partial(shutil.rmtree, scratch, ignore_errors=True))
        raise
    return final


def _latest_whole(folder: Path) -> tuple[Path, dict[str, Any]]:
    for path in sorted(folder.glob("step_*"), reverse=True):
        try:
            manifest = json.loads((path / "manifest.json").read_text())
            if manifest["format"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {manifest['format']}, and this femom reads up to {FORMAT_VERSION}. "
                    "Upgrade femom."
                )
            for rank in range(manifest["ranks"]):
                with zipfile.ZipFile(path / f"rank{rank}.npz") as archive:
                    if archive.testzip():
                        raise zipfile.BadZipFile("a checksum is wrong")
            return path, manifest
        except InputError:
            raise
        except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
            warn(f"the checkpoint {path} is damaged ({error}), so the one before it is tried.")
    raise InputError(f"{folder.parent} has no usable checkpoint to resume from. Start anew, with --overwrite.")


def _read_rows(files: list[Path], group: str, pick: Callable[[Mapping[str, Array]], Array]) -> dict[str, Array]:
    """One file is in memory at a time, and only the picked rows are kept."""
    pieces = []
    for file in files:
        with np.load(file) as archive:
            arrays = {key.removeprefix(f"{group}."): archive[key] for key in archive if key.startswith(f"{group}.")}
        wanted = pick(arrays)
        pieces.append({key: values[wanted] for key, values in arrays.items()})
    return {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}


def _restored(system: System, files: list[Path], prefix: str, flows: list[float]) -> Array:
    context, local = system.context, system.context.fields
    blocks = [
        each.restored(partial(_read_rows, files, f"{prefix}.species{k}")) for k, each in enumerate(system.species)
    ]
    system.lay_out()
    state = np.concatenate([np.zeros(system.fields.size), *blocks, np.multiply(flows, context.comm.rank == 0)])
    if local.electric_space and local.magnetic_space:
        values, nodes = (
            context.domain.from_rows(partial(_read_rows, files, f"{prefix}.fields")),
            context.domain.reference.nodes,
        )
        state[system.field_block] = system.fields.from_fields(
            local.electric_space.from_values(values["E"], nodes),
            local.magnetic_space.from_values(values["B"], nodes),
            partial(system.charge, state),
        )
    return state


def read_checkpoint(folder: Path, evolution: Evolution) -> None:
    """Put the evolution in the state of the latest checkpoint that is whole."""
    system = evolution.system
    path, manifest = on_root(evolution.context.comm, partial(_latest_whole, folder))
    for key, value in _identity(system).items():
        if not _same(manifest["identity"].get(key), value):
            values = "" if key == "mesh" else f" ({manifest['identity'].get(key)}, not {value})"
            raise InputError(
                f"the checkpoint in {folder.parent} was written with another {key}{values}. "
                "Resume with the case that wrote it, or start anew in another folder."
            )
    files = [path / f"rank{rank}.npz" for rank in range(manifest["ranks"])]
    evolution.replace_state(_restored(system, files, "state", manifest["flows"]["state"]))
    if (correction := evolution.correction) is not None:
        correction.total = manifest["energy_correction"]
        if correction.mean is not None:
            name = "mean" if "mean" in manifest["flows"] else "state"
            correction.mean = _restored(system, files, name, manifest["flows"][name])
    evolution.clock, evolution.monitor.memory = Clock(**manifest["clock"]), manifest["monitor"]
    for species, counters in zip(system.species, manifest["counters"]):
        species.counters = counters
