"""Snapshots of particles, for ParaView and in openPMD."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from femom.timestepping.integrator import Evolution
from femom.results.paraview import read_series, write_grid, write_series
from femom.parallel import on_root, together
from femom.results.openpmd import Writer, safe_names
from femom.discretization.particles.records import Records, to_records
from femom.discretization.particles.solver import ParticleSolver


def series_name(species_number: int) -> str:
    return f"particles_{species_number}.pvd"


def _from_each_rank(records: Records, comm: Any) -> Iterator[Records]:
    """On rank 0. The published openPMD-api has no MPI, so the ranks' particles pass through there in turn."""
    yield records
    for rank in range(1, comm.size):
        yield comm.recv(source=rank)


def write_particles(folder: Path, index: int, time: float, evolution: Evolution) -> None:
    system, comm, clouds = evolution.system, evolution.context.comm, []
    for k, (species, block) in enumerate(zip(system.species, system.blocks)):
        if isinstance(species, ParticleSolver):
            records = to_records(species, species.ids, species.rows(evolution.state[block]))
            clouds.append((species, records))
            file, series = f"snapshots/particles{k}_{index:06d}.pvtu", folder / series_name(k)
            data = {key: values for key, values in records.items() if key != "position"}
            write_grid(folder / file, records["position"], np.arange(len(species.ids))[:, None], data, comm)
            on_root(
                comm,
                lambda series=series, file=file: write_series(  # type: ignore[misc]
                    series, [*read_series(series)[:index], (time, file)]
                ),
            )
    if not clouds:
        return
    private = comm.Dup()
    streams = [_from_each_rank(records, private) for _, records in clouds]

    def write() -> None:
        if comm.rank:
            for _, records in clouds:
                private.send(records, dest=0)
            return
        try:
            context = evolution.context
            writer = Writer(
                folder / "particles",
                index,
                time,
                evolution.clock.last_step * context.scales.time,
                context.settings.units,
            )
            for name, (species, _), stream in zip(safe_names([each.name for each, _ in clouds]), clouds, streams):
                writer.write(name, species, int(species.counters["count"]), stream)
            writer.close()
        except RuntimeError as error:
            raise OSError(0, " ".join(str(error).split())[:200], str(folder / "particles")) from None
        finally:
            for stream in streams:  # after an error, the others still wait to send
                for _ in stream:
                    pass

    try:
        together(comm, write)
    finally:
        private.Free()
