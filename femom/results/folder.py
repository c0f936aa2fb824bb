"""A run's output folder."""

import csv
import io
import json
import re
import shutil
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from femom.errors import InputError
from femom.parallel import on_root
from femom.results.files import flush_to_disk, replace_file
from femom.results.paraview import read_series, write_series
from femom.results.run_data import BEGINNING, CHECKPOINTS, RECORD, SERIES, SUMMARY, TABLE, read_rows

OWN_FILES = (RECORD, TABLE, SERIES, SUMMARY, "snapshots", CHECKPOINTS, "particles", "particles_*.pvd")
SNAPSHOT_FILE = re.compile(r"(?:fields|particles\d+|openpmd)_(\d{6})(?:_\d+)?\.(?:p?vtu|h5)(?:\.partial)?")


def _csv(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _remove(paths: Iterable[Path]) -> None:
    for path in list(paths):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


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

    def begin(self, header: list[str], overwrite: bool, description: dict[str, Any]) -> None:
        """The description of the run comes first, so that whatever a kill leaves behind can be resumed."""

        def begin() -> None:
            if not (overwrite and self.path.is_dir()):
                refuse_to_overwrite(self.path)
            checkpoints = self.path / CHECKPOINTS
            try:
                if checkpoints.is_file():
                    checkpoints.unlink()
                checkpoints.mkdir(parents=True, exist_ok=True)
                _remove(path for path in checkpoints.iterdir() if path.name != BEGINNING)
                replace_file(checkpoints / BEGINNING, json.dumps(description, indent=1), durable=True)
                _remove(path for path in earlier_results(self.path) if path != checkpoints)
                replace_file(self.path / TABLE, _csv([header]))
            except OSError as error:
                raise InputError(
                    f"cannot write in {self.path}: {error.strerror}. Choose another output folder."
                ) from None

        self._on_root(begin)

    def beginning(self) -> dict[str, Any] | None:
        """Return what is known of a run that began here and never reached a checkpoint, or None if there is none."""

        def read() -> dict[str, Any] | None:
            checkpoints = self.path / CHECKPOINTS
            if any(checkpoints.glob("step_*")):
                return None
            if described := _read_json(checkpoints / BEGINNING):
                return described
            only_begun = earlier_results(self.path) == [checkpoints]
            return {} if only_begun or _read_json(self.path / RECORD).get("status") == "running" else None

        return self._on_root(read)

    def record(self) -> dict[str, Any]:
        """Return the content of run.json, which is empty if it cannot be read."""
        return self._on_root(partial(_read_json, self.path / RECORD))

    def cut_back(self, header: list[str], time: float) -> list[str]:
        """Drop what was written after a time, so that the run can append from there.

        Return the table's columns: those that it had, and then the new ones, which are NaN so far.
        """

        def cut() -> list[str]:
            old, *rows = (read_rows(self.path / TABLE) if (self.path / TABLE).exists() else []) or [header]
            new = [name for name in header if name not in old]
            kept = [row + ["nan"] * len(new) for row in rows if float(row[0]) <= time * (1 + 1e-12)]
            replace_file(self.path / TABLE, _csv([old + new, *kept]), durable=True)
            for series in [*self.path.glob(SERIES), *self.path.glob("particles_*.pvd")]:
                entries = read_series(series)
                write_series(series, [entry for entry in entries if entry[0] <= time * (1 + 1e-12)])
            count = len(read_series(self.path / SERIES))
            for file in [*self.path.glob("snapshots/*"), *self.path.glob("particles/*")]:
                if count and (found := SNAPSHOT_FILE.fullmatch(file.name)) and int(found[1]) >= count:
                    file.unlink()  # it may be half written
            return old + new

        return self._on_root(cut)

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
