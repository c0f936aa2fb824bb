"""Snapshots of particles, for ParaView and in openPMD."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from femom.arrays import Records
from femom.parallel import on_root, together
from femom.problem.species import Particles
from femom.results.openpmd import Writer, safe_names
from femom.results.paraview import read_series, write_grid, write_series


@dataclass(frozen=True)
class Cloud:
    """This rank's particles of one species. `number` is its place among all species, and `count` is over all ranks."""

    number: int
    model: Particles
    count: int
    records: Records
    revolved: bool = False


def series_name(species_number: int) -> str:
    return f"particles_{species_number}.pvd"


def _append(series: Path, index: int, entry: tuple[float, str]) -> None:
    write_series(series, [*read_series(series)[:index], entry])


def _from_each_rank(records: Records, comm: Any) -> Iterator[Records]:
    """On rank 0. The published openPMD-api has no MPI, so the ranks' particles pass through there in turn."""
    yield records
    for rank in range(1, comm.size):
        yield comm.recv(source=rank)


def write_particles(
    folder: Path, index: int, time: float, step: float, units: str, clouds: Sequence[Cloud], comm: Any
) -> None:
    """Write one snapshot of all species of particles. Collective."""
    for cloud in clouds:
        file, series = f"snapshots/particles{cloud.number}_{index:06d}.pvtu", folder / series_name(cloud.number)
        data = {key: values for key, values in cloud.records.items() if key != "position"}
        write_grid(folder / file, cloud.records["position"], np.arange(len(data["id"]))[:, None], data, comm)
        on_root(comm, partial(_append, series, index, (time, file)))
    if not clouds:
        return
    private = comm.Dup()
    streams = [_from_each_rank(cloud.records, private) for cloud in clouds]

    def write() -> None:
        if comm.rank:
            for cloud in clouds:
                private.send(cloud.records, dest=0)
            return
        try:
            writer = Writer(folder / "particles", index, time, step, units)
            for name, cloud, stream in zip(safe_names([cloud.model.name for cloud in clouds]), clouds, streams):
                axes = cloud.records["position"].shape[1]
                writer.write(name, cloud.model, axes, cloud.count, stream, cloud.revolved)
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
