"""A run's output folder."""

import csv
import io
import json
import shutil
from functools import partial
from pathlib import Path
from typing import Any

from femom.errors import InputError
from femom.parallel import on_root
from femom.results.files import flush_to_disk, replace_file
from femom.results.paraview import read_series, write_series
from femom.results.run_data import RECORD, SERIES, SUMMARY, TABLE, read_rows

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
    """Every method is collective. Rank 0 writes the files."""

    def __init__(self, path: Path, comm: Any) -> None:
        self.path, self._on_root = path, partial(on_root, comm)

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

    def write_record(self, record: dict[str, Any], alone: bool = False) -> None:
        """`alone` is for a rank that cannot reach the others."""
        write = partial(replace_file, self.path / RECORD, json.dumps(record, indent=1, ensure_ascii=False) + "\n")
        write() if alone else self._on_root(write)

    def write_row(self, row: dict[str, float]) -> None:
        def append() -> None:
            with open(self.path / TABLE, "a", encoding="utf-8") as table:
                table.write(_csv([row.values()]))

        self._on_root(append)

    def flush_rows(self) -> None:
        self._on_root(lambda: flush_to_disk(self.path / TABLE))

    def snapshots(self) -> list[tuple[float, str]]:
        """Return the time and the file of each snapshot so far."""
        return self._on_root(lambda: read_series(self.path / SERIES))

    def list_snapshots(self, entries: list[tuple[float, str]]) -> None:
        self._on_root(lambda: write_series(self.path / SERIES, entries))
