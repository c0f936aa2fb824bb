"""A run's results, loaded for analysis. Nothing here needs Firedrake."""

import csv
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from femom.errors import InputError, suggestion
from femom.results.paraview import Array, read_grid, read_series
from femom.parallel import launcher_rank

FORMAT_VERSION = 1
RECORD, TABLE, SERIES, SUMMARY = "run.json", "diagnostics.csv", "fields.pvd", "summary.png"


@dataclass(frozen=True)
class Snapshot:
    """Values at `points`, which `cells` joins into simplices. `snapshot["Ez"]` gives one component."""

    time: float
    points: Array
    cells: Array
    data: dict[str, Array]

    def names(self) -> list[str]:
        """The scalar quantities."""
        return [name + axis for name, values in self.data.items() for axis in ("xyz" if values.ndim > 1 else [""])]

    def __getitem__(self, name: str) -> Array:
        if name in self.data:
            return self.data[name]
        if name not in self.names():
            raise InputError(f"a snapshot has no '{name}'. {suggestion(name, self.names())}")
        return self.data[name[:-1]][:, "xyz".index(name[-1])]


@dataclass(frozen=True)
class Results:
    """`results["energy"]` is a column of the diagnostics, and `record` holds the resolved case and the versions."""

    diagnostics: dict[str, Array] = field(repr=False)
    record: dict[str, Any] = field(repr=False)
    folder: Path | None = None

    def __getitem__(self, column: str) -> Array:
        if column not in self.diagnostics:
            raise InputError(f"the diagnostics have no column '{column}'. {suggestion(column, self.diagnostics)}")
        return self.diagnostics[column]

    def _series(self, species: str | None) -> list[tuple[float, str]]:
        files = {None: SERIES, **self.record.get("particles", {})}
        if species not in files:
            raise InputError(
                f"'{species}' is not a species of particles. {suggestion(str(species), filter(None, files))}"
            )
        return read_series(self.folder / files[species]) if self.folder else []

    @property
    def snapshot_times(self) -> list[float]:
        return [time for time, _ in self._series(None)]

    def snapshot(self, index: int = -1, particles: str | None = None) -> Snapshot:
        """The fields and moments, or the particles of the named species."""
        series = self._series(particles)
        if self.folder is None or not -len(series) <= index < len(series):
            raise InputError(f"there is no snapshot {index}: this run has {len(series)}.")
        return Snapshot(series[index][0], *read_grid(self.folder / series[index][1]))

    def plot(
        self,
        path: str | Path | None = None,
        kind: str = "summary",
        *,
        names: Sequence[str] = (),
        index: int = -1,
        plane: str | None = None,
    ) -> Path:
        """Draw a "summary", "fields", "budget", "spectrum", "phase" or "animation", and give the picture's path.

        `names` chooses the quantities, `index` the snapshot, and `plane` a 3D slice, such as "z=0.5".
        """
        from femom.results.plots import PLOTS, draw

        if kind not in PLOTS:
            raise InputError(f"there is no plot '{kind}'. {suggestion(kind, PLOTS)}")
        path = Path(path or (self.folder or Path()) / f"{kind}.{'gif' if kind == 'animation' else 'png'}")
        if launcher_rank() == 0:
            draw(self, kind, path, list(names), index, plane)
        return path


def read_rows(path: Path) -> list[list[str]]:
    """The header and the complete rows. A run that is going on, or was killed, may have left half a row."""
    text = path.read_text(encoding="utf-8")
    return list(csv.reader(text[: text.rfind("\n") + 1].splitlines()))


def load_results(folder: str | Path) -> Results:
    """Load the folder of a finished or running simulation."""
    folder = Path(folder)
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        if record["format"] > FORMAT_VERSION:
            raise InputError(
                f"{folder} has results of format {record['format']}, and this femom reads up to "
                f"{FORMAT_VERSION}. Upgrade femom."
            )
        header, *rows = read_rows(folder / TABLE)
        table = np.array(rows, dtype=float).reshape(-1, len(header))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder} holds no readable femom results ({error}). Give the output folder of a run."
        ) from None
    return Results(dict(zip(header, table.T)), record, folder)
