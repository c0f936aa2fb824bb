"""A run's output folder."""

import fcntl
import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from math import nan
from pathlib import Path
from typing import Any

from femom.arrays import Array
from femom.errors import InputError
from femom.parallel import on_root, warn
from femom.results.files import flush_to_disk, replace_file
from femom.results.paraview import read_series, write_series
from femom.results.rows import as_csv, read_rows
from femom.results.run_data import (
    BEGINNING,
    CHECKPOINT,
    CHECKPOINTS,
    MEANS,
    MEANS_SERIES,
    RECORD,
    SERIES,
    SUMMARY,
    TABLE,
)

LOCK = ".lock"
PARTICLE_SERIES = re.compile(r"particles_(\d+)\.pvd")
SNAPSHOT_FILES = {
    "snapshots": re.compile(r"(?:fields|particles\d+)_(\d{6})(?:_\d+\.vtu|\.pvtu(?:\.partial)?)"),
    "particles": re.compile(r"openpmd_(\d{6})\.h5(?:\.partial)?"),
}
MEANS_FILES = re.compile(r"means_(\d{6})(?:_\d+\.vtu|\.(?:pvtu|csv)(?:\.partial)?)")
ROUNDING = 5e-6  # of a time that a spreadsheet has saved with six digits


def _remove(paths: Iterable[Path]) -> None:
    for path in list(paths):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


def _numbered(folder: Path, pattern: re.Pattern[str]) -> dict[Path, int]:
    """Return the files whose names match, with the number in each name."""
    return {file: int(found[1]) for file in folder.glob("*") if (found := pattern.fullmatch(file.name))}


def _snapshot_files(path: Path) -> dict[Path, int]:
    return {file: k for name, pattern in SNAPSHOT_FILES.items() for file, k in _numbered(path / name, pattern).items()}


def _checkpoints(path: Path) -> list[Path]:
    return [found for name in (CHECKPOINT, ".partial", BEGINNING) for found in (path / CHECKPOINTS).glob(name)]


def _outputs(path: Path) -> list[Path]:
    """Return all else that a run has written. Files of other names are the user's, wherever they lie."""
    files = [path / name for name in (RECORD, TABLE, SERIES, MEANS_SERIES, SUMMARY) if (path / name).exists()]
    return [*files, *_numbered(path, PARTICLE_SERIES), *_snapshot_files(path), *_numbered(path / MEANS, MEANS_FILES)]


def remove_run(path: Path) -> None:
    """Remove a run's files, and keep the user's."""
    _remove(_outputs(path) + _checkpoints(path))


def _readable_series(path: Path) -> list[tuple[float, str]]:
    with suppress(InputError):
        return read_series(path)
    return []


class Folder:
    """Every method is collective. Rank 0 writes the files."""

    def __init__(self, path: Path, comm: Any) -> None:
        self.path, self._on_root = path, partial(on_root, comm)
        self._held, self._is_locked = ExitStack(), False
        self._record: bytes | None = None  # as it was last written

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot write in {self.path}: {error.strerror}. Choose another output folder.") from None

    def _create(self) -> None:
        with self._writing():
            self.path.mkdir(parents=True, exist_ok=True)

    def create(self) -> "Folder":
        self._on_root(self._create)
        return self

    def _lock(self) -> None:
        """The operating system holds the lock, so it ends with the process."""
        if self._is_locked or not self.path.is_dir():
            return
        with self._writing():
            file = self._held.enter_context(open(self.path / LOCK, "a"))  # noqa: SIM115
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.fstat(file.fileno()).st_nlink:  # its holder has removed it since it was opened here
                raise BlockingIOError
        except BlockingIOError:
            raise InputError(
                f"another run is writing in {self.path}. Wait for it to end, stop it, or choose another folder."
            ) from None
        except OSError as error:  # Lustre may be mounted without locks
            warn(f"{self.path} cannot be locked ({error.strerror}). Take care that no other run writes there.")
        self._held.callback((self.path / LOCK).unlink, missing_ok=True)
        self._is_locked = True

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out: from now on, or if there is no folder yet, from `begin` on."""
        with self._held:
            self._on_root(self._lock)
            yield

    def is_as_left(self) -> bool:
        """Whether no other run has written here since this one did."""
        return self._on_root(
            lambda: (self.path / RECORD).is_file() and (self.path / RECORD).read_bytes() == self._record
        )

    def has_results(self) -> bool:
        return self._on_root(lambda: bool(_outputs(self.path) or _checkpoints(self.path)))

    def _check_free(self, overwrite: bool, inputs: Mapping[str, Path]) -> None:
        for path in (self.path, *(self.path / name for name in (CHECKPOINTS, MEANS, *SNAPSHOT_FILES))):
            if path.exists() and not path.is_dir():
                raise InputError(f"{path} is a file, where the run needs a folder. Move it, or choose another name.")
        found = _outputs(self.path) + _checkpoints(self.path)
        for label, file in inputs.items():
            if file.resolve() in {path.resolve() for path in found}:
                raise InputError(
                    f"{label} reads {file}, which a run in {self.path} would replace. Copy it elsewhere, or choose "
                    "another output folder."
                )
        if found and not overwrite:
            raise InputError(
                f"{self.path} already holds results ({found[0].name}). Choose another folder, go on with "
                "--resume, or replace them with --overwrite."
            )

    def check_free(self, overwrite: bool, inputs: Mapping[str, Path]) -> None:
        """Refuse to begin here if that would lose results unasked, or one of the files that the case reads."""
        self._on_root(partial(self._check_free, overwrite, inputs))

    def begin(self, header: list[str], overwrite: bool, description: dict[str, Any]) -> None:
        """The description of the run comes first, so that whatever a kill leaves behind can be resumed."""

        def begin() -> None:
            self._create()
            with self._writing():
                self._lock()
                self._check_free(overwrite, {})  # another run may have come and gone during the set-up
                (self.path / CHECKPOINTS).mkdir(exist_ok=True)
                _remove(path for path in _checkpoints(self.path) if path.name != BEGINNING)
                replace_file(self.path / CHECKPOINTS / BEGINNING, json.dumps(description, indent=1), durable=True)
                _remove(_outputs(self.path))
                replace_file(self.path / TABLE, as_csv([header]))

        self._on_root(begin)

    def beginning(self) -> dict[str, Any] | None:
        """Return what is known of a run that began here and never reached a checkpoint, or None if there is none."""

        def read() -> dict[str, Any] | None:
            checkpoints = self.path / CHECKPOINTS
            if any(checkpoints.glob(CHECKPOINT)):
                return None
            if described := _read_json(checkpoints / BEGINNING):
                return described
            only_begun = checkpoints.is_dir() and not _outputs(self.path)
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
            old, rows = read_rows(self.path / TABLE) if (self.path / TABLE).exists() else ([], [])
            new = [name for name in header if name not in old]
            nearest = min((row[0] for row in rows), key=lambda each: abs(each - time), default=time)
            last = max(time * (1 + 1e-12), nearest if nearest <= time * (1 + ROUNDING) else 0)
            kept = [row + [nan] * len(new) for row in rows if row[0] <= last]
            replace_file(self.path / TABLE, as_csv([old + new, *kept]), durable=True)
            for series in [
                *self.path.glob(SERIES),
                *self.path.glob(MEANS_SERIES),
                *_numbered(self.path, PARTICLE_SERIES),
            ]:
                write_series(series, [entry for entry in read_series(series) if entry[0] <= time * (1 + 1e-12)])
            count = len(read_series(self.path / SERIES))
            _remove(file for file, k in _snapshot_files(self.path).items() if k >= count)  # they may be half written
            count = len(read_series(self.path / MEANS_SERIES))
            _remove(file for file, k in _numbered(self.path / MEANS, MEANS_FILES).items() if k >= count)
            return old + new

        return self._on_root(cut)

    def repair_series(self, snapshots: list[tuple[float, str]] | None) -> None:
        """Write the series anew that are lost or damaged, from a checkpoint's list of `snapshots` if it has one."""

        def repair() -> None:
            entries = _readable_series(self.path / SERIES)
            if not entries and snapshots is None and _snapshot_files(self.path):
                raise InputError(
                    f"{self.path / SERIES} is lost or damaged, and this checkpoint does not list the snapshots. "
                    "Restore the file, or move snapshots/ and particles/ elsewhere and resume."
                )
            if not entries:
                write_series(self.path / SERIES, entries := snapshots or [])
            for series, number in _numbered(self.path, PARTICLE_SERIES).items():
                if not _readable_series(series):
                    own = [(time, file.replace("fields", f"particles{number}")) for time, file in entries]
                    write_series(series, [(time, file) for time, file in own if (self.path / file).exists()])

        self._on_root(repair)

    def write_record(self, record: dict[str, Any], alone: bool = False) -> None:
        """`alone` is for a rank that cannot reach the others."""
        self._record = (json.dumps(record, indent=1, ensure_ascii=False) + "\n").encode()
        write = partial(replace_file, self.path / RECORD, self._record)
        write() if alone else self._on_root(write)

    def write_row(self, row: dict[str, float]) -> None:
        def append() -> None:
            with open(self.path / TABLE, "a", encoding="utf-8") as table:
                table.write(as_csv([row.values()]))

        self._on_root(append)

    def flush_rows(self) -> None:
        self._on_root(lambda: flush_to_disk(self.path / TABLE))

    def snapshots(self) -> list[tuple[float, str]]:
        """Return the time and the file of each snapshot so far."""
        return self._on_root(lambda: read_series(self.path / SERIES))

    def list_snapshots(self, entries: list[tuple[float, str]]) -> None:
        self._on_root(lambda: write_series(self.path / SERIES, entries))

    def next_means(self) -> str:
        """Return the file for the next window of the means."""
        return self._on_root(lambda: f"{MEANS}/means_{len(read_series(self.path / MEANS_SERIES)):06d}.pvtu")

    def list_means(self, time: float, file: str, distributions: Mapping[str, Array] | None) -> None:
        """Add that file to the series, with a table beside it."""

        def write() -> None:
            if distributions is not None:
                rows = zip(*(column.tolist() for column in distributions.values()))
                replace_file((self.path / file).with_suffix(".csv"), as_csv([list(distributions), *rows]))
            write_series(self.path / MEANS_SERIES, [*read_series(self.path / MEANS_SERIES), (time, file)])

        self._on_root(write)
