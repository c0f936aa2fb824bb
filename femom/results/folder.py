"""A run's output folder."""

import csv
import io
import json
import shutil
from functools import partial
from pathlib import Path
from typing import Any

from femom.errors import InputError
from femom.timestepping.integrator import Evolution
from femom.results.checkpoint import read_checkpoint, write_checkpoint
from femom.results.files import flush_to_disk, replace_file
from femom.results.paraview import read_series, write_series
from femom.results.particle_files import write_particles
from femom.results.results import RECORD, SERIES, SUMMARY, TABLE, read_rows
from femom.callbacks.snapshots import Snapshots
from femom.parallel import on_root

OWN_FILES = (RECORD, TABLE, SERIES, SUMMARY, "snapshots", "checkpoints", "particles", "particles_*.pvd")


def _csv(rows: list[Any]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def earlier_results(path: Path) -> list[Path]:
    return [found for pattern in OWN_FILES for found in path.glob(pattern)]


def refuse_to_overwrite(path: Path) -> None:
    if path.exists() and not path.is_dir():
        raise InputError(f"the output folder {path} is a file. Choose another name.")
    if found := earlier_results(path):
        raise InputError(
            f"{path} already holds results ({found[0].name}). Choose another folder, go on with "
            "--resume, or replace them with --overwrite."
        )


class Folder:
    """Every method is collective. Rank 0 writes the small files, and each rank its own share of the large ones."""

    def __init__(self, path: Path, evolution: Evolution) -> None:
        self.path, self._evolution = path, evolution
        self._on_root = partial(on_root, evolution.context.comm)
        self._snapshots = Snapshots(evolution.system)
        self._last_checkpoint = -1

    def begin(self, header: list[str], overwrite: bool) -> None:
        def begin() -> None:
            if not (overwrite and self.path.is_dir()):
                refuse_to_overwrite(self.path)
            try:
                for found in earlier_results(self.path):
                    shutil.rmtree(found) if found.is_dir() else found.unlink()
                self.path.mkdir(parents=True, exist_ok=True)
                replace_file(self.path / TABLE, _csv([header]))
            except OSError as error:
                raise InputError(
                    f"cannot write in {self.path}: {error.strerror}. Choose another output folder."
                ) from None

        self._on_root(begin)

    def load_checkpoint(self) -> None:
        read_checkpoint(self.path / "checkpoints", self._evolution)
        self._last_checkpoint = self._evolution.clock.steps

    def cut_back(self, header: list[str], time: float) -> None:
        """Drop what was written after a time, so that the run can append from there."""

        def cut() -> None:
            old_header, *rows = (read_rows(self.path / TABLE) if (self.path / TABLE).exists() else []) or [header]
            if old_header != header:
                changed = sorted(set(header) ^ set(old_header)) or ["their order"]
                raise InputError(
                    f"the columns of {self.path / TABLE} differ from this run's, in {changed[0]}. "
                    "Resume with the same probes and options, or start anew in another folder."
                )
            replace_file(
                self.path / TABLE, _csv([header, *(row for row in rows if float(row[0]) <= time * (1 + 1e-12))])
            )
            for series in self.path.glob("*.pvd"):
                entries = read_series(series)
                write_series(series, [entry for entry in entries if entry[0] <= time * (1 + 1e-12)])

        self._on_root(cut)

    def write_record(self, record: dict[str, Any]) -> None:
        self._on_root(lambda: replace_file(self.path / RECORD, json.dumps(record, indent=1, ensure_ascii=False) + "\n"))

    def write_row(self, row: dict[str, float]) -> None:
        def append() -> None:
            with open(self.path / TABLE, "a", encoding="utf-8") as table:
                table.write(_csv([row.values()]))

        self._on_root(append)

    def write_snapshot(self, time: float) -> None:
        evolution = self._evolution
        series = self._on_root(lambda: read_series(self.path / SERIES))
        file = f"snapshots/fields_{len(series):06d}.pvtu"
        self._snapshots.write(self.path / file, evolution.clock.time, evolution.state)
        write_particles(self.path, len(series), time, evolution)
        self._on_root(lambda: write_series(self.path / SERIES, [*series, (time, file)]))

    def write_checkpoint(self) -> None:
        if self._evolution.clock.steps != self._last_checkpoint:
            self._on_root(lambda: flush_to_disk(self.path / TABLE))
            write_checkpoint(self.path / "checkpoints", self._evolution)
            self._last_checkpoint = self._evolution.clock.steps
