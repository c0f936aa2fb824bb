"""Writing a response or modes: the table, its record, and the fields."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.diagnostics.checkpoints.identity import Physics, same
from femom.diagnostics.record import describe
from femom.diagnostics.snapshots import write_lattice
from femom.errors import InputError
from femom.parallel import on_root
from femom.results.folder import Folder
from femom.results.paraview import write_series
from femom.results.spectrum import SPECTRUM_FORMAT, Spectrum, load_spectrum, own_files, write_spectrum
from femom.studies.frequency.quantities import Quantities
from femom.studies.frequency.small_signal import SmallSignal

Row = dict[str, float]


def real_columns(values: Mapping[str, complex]) -> Row:
    return {f"{name}.{part}": float(x) for name, z in values.items() for part, x in (("re", z.real), ("im", z.imag))}


def _clear(path: Path, kind: str) -> None:
    for file in own_files(path, kind):
        file.unlink()


@contextmanager
def claimed(path: Path | None, kind: str, comm: Any, may_exist: bool) -> Iterator[None]:
    """Hold an output folder, if there is one. Refuse it if it has such results, unless they `may_exist`."""
    if path is None:
        yield
        return

    def check() -> None:
        if own_files(path, kind) and not may_exist:
            resume = ", go on with --resume" * (kind == "response")
            raise InputError(
                f"{path} already holds {kind}.csv or its files. Choose another folder{resume}, or replace them with "
                "--overwrite."
            )

    on_root(comm, check)
    with Folder(path, comm).create().locked():
        yield
    comm.barrier()


class Output:
    """It keeps the `rows`, and writes them to the folder if there is one. All methods are collective."""

    def __init__(
        self, signal: SmallSignal, quantities: Quantities, path: Path | None, source: Mapping[str, Any]
    ) -> None:
        self._signal, self._quantities, self.path, self._kind = signal, quantities, path, signal.settings.TABLE
        self._on_root, self.rows = partial(on_root, signal.mesh.comm), list[Row]()
        self._snapshots: list[tuple[float, str]] = []
        wanted = {self._kind: signal.settings, "output": {"probes": quantities.probes}}
        self.record = describe(signal.context, wanted) | {"format": SPECTRUM_FORMAT, "kind": self._kind, **source}
        self.record["ports"] = [port.name for port in signal.ports]

    @cached_property
    def _physics(self) -> Physics:
        return Physics(self._signal.context, self._signal.context.scales.time)

    @property
    def _request(self) -> list[Any]:
        """What gives the columns their meaning, besides the physics."""
        context, settings = self._signal.context, self._signal.settings
        keys = sorted(self._quantities.probes.items()), getattr(settings, "derivatives", [])
        return [context.domain.order, *map(float, context.waves.wavevector), re.sub(r"\s", "", repr(keys))]

    def begin(self, resume: bool = False) -> None:
        """Take over the rows that the folder has, or else clear it."""
        path, kind = self.path, self._kind
        if path is None:
            return
        self.record |= {"physics": self._physics.entries, "request": self._request}
        if not (resume and self._on_root(lambda: (path / f"{kind}.csv").exists())):
            self._on_root(partial(_clear, path, kind))
            return
        earlier = self._on_root(lambda: load_spectrum(path / f"{kind}.csv"))
        changes = [words for _, words in self._physics.differences(earlier.record["physics"])]
        changes += ["order, wavenumber, probe or derivative"] * (not same(earlier.record["request"], self._request))
        if changes:
            raise InputError(
                f"the {kind} in {path} was made with another {changes[0]}. Resume with the case that wrote it, or "
                "start anew in another folder."
            )
        self.rows = [dict(zip(earlier.columns, row)) for row in np.transpose(list(earlier.columns.values())).tolist()]
        self._snapshots = earlier.series

    def add_snapshot(self, label: float, solution: Array, further: Mapping[str, Array] | None = None) -> None:
        """`label` is its place in the series: an ω, or a mode's number. `further` has real values on the lattice."""
        if self.path is None or label in dict(self._snapshots):
            return
        amplitudes, (sites, simplices) = self._quantities.on_lattice(solution), self._quantities.lattice
        data = {
            f"{name}.{key}": part for name, z in amplitudes.items() for key, part in (("re", z.real), ("im", z.imag))
        }
        data |= {name: values.ravel() for name, values in (further or {}).items()}
        file = f"snapshots/{self._kind}_{len(self._snapshots):06d}.pvtu"
        write_lattice(self.path / file, self._signal.context.domain, sites.points, simplices, data)
        self._snapshots = sorted([*self._snapshots, (label, file)])
        self._on_root(partial(write_series, self.path / f"{self._kind}.pvd", self._snapshots))

    def spectrum(self, status: str, header: Sequence[str] = ()) -> Spectrum:
        """Write and return what there is so far."""
        self.record["status"] = status
        names = list(self.rows[0]) if self.rows else header
        found = Spectrum({name: np.array([row[name] for row in self.rows]) for name in names}, self.record, self.path)
        if self.path:
            self._on_root(partial(write_spectrum, found))
        return found
