"""The results of a scan: one row for each case. Nothing here needs Firedrake."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from femom.arrays import Array
from femom.errors import InputError
from femom.parallel import launcher_rank
from femom.picture import Picture
from femom.results.columns import Columns, column_of
from femom.results.results import Results, load_results
from femom.results.spectrum import Spectrum, load_spectrum

if TYPE_CHECKING:
    import xarray

SCAN_FORMAT = 1
RECORD, TABLE, PICTURE = "scan.json", "scan.csv", "scan.png"
STUDIES = ("run", "response", "modes")


def case_folder(folder: Path, number: int) -> Path:
    return folder / f"case_{number:04d}"


def load_case_results(folder: Path, study: str) -> Results | Spectrum:
    return load_results(folder) if study == "run" else load_spectrum(folder / f"{study}.csv")


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


@dataclass
class Scan(Columns):
    """A table with a row for each case: the varied keys, `status`, and the last value of each column.

    `scan["energy"]` is a column. A name without its `.re` or `.im` gives complex numbers.

    Attributes:
        record: The `study`, the `keys`, and the `cases`, each with its `values`, `status`, `message` and `warnings`.
        folder: The output folder.
    """

    record: dict[str, Any] = field(repr=False)
    folder: Path

    @cached_property
    def columns(self) -> dict[str, Array]:
        """All of them, as arrays over the cases. A value that a case lacks is NaN."""
        cases, found = self.record["cases"], {}
        for key, values in zip(self.record["keys"], zip(*(case["values"] for case in cases))):
            are_numbers = all(type(value) in (int, float) for value in values)
            found[key] = np.array(values if are_numbers else [_as_text(value) for value in values])
        found["status"] = np.array([case["status"] for case in cases])
        rows = [case.get("last", {}) for case in cases]
        names = dict.fromkeys(name for row in rows for name in row if name not in found)
        return found | {name: np.array([row.get(name) for row in rows], dtype=float) for name in names}

    def _columns(self) -> dict[str, Array]:
        return self.columns

    def __getitem__(self, name: str) -> Array:
        return column_of(self.columns, name)

    def __len__(self) -> int:
        return len(self.record["cases"])

    @property
    def units(self) -> dict[str, str]:
        """The unit of each column, such as `"V m^-1"`. Those that femom cannot know are left out."""
        return dict(self.record["units"])

    def label(self, index: int) -> str:
        """Return a case's values as text, such as `constants.n = 2`."""
        values = self.record["cases"][index]["values"]
        return ", ".join(f"{key} = {_as_text(value)}" for key, value in zip(self.record["keys"], values))

    def results(self, index: int) -> Results | Spectrum:
        """Return the whole results of the case in a row, with all its times, frequencies or modes."""
        if not -len(self) <= index < len(self):
            raise InputError(f"there is no case {index}: this scan has {len(self)}.")
        return load_case_results(case_folder(self.folder, index % len(self)), self.record["study"])

    def to_xarray(self) -> "xarray.Dataset":
        """Return the table as a Dataset with a dimension for each varied key. Variables have the attribute `units`."""
        dataset: xarray.Dataset = self.to_pandas().set_index(self.record["keys"]).to_xarray()
        for name, unit in self.units.items():
            dataset[name].attrs["units"] = unit
        return dataset

    def plot(self, path: str | Path | None = None, *, names: Sequence[str] = ()) -> Picture:
        """Draw columns against the first varied key, or a swept response against the frequency. Return the path.

        Args:
            path: The file to write; by default `scan.png` in the folder.
            names: The columns to draw. Of a complex one, such as `"S.out.in"`, the size is drawn.
        """
        from femom.results.scan_plots import draw

        path = Path(path or self.folder / PICTURE)
        return Picture(path) if launcher_rank() else draw(self, path, list(names))


def read_record(folder: Path) -> dict[str, Any]:
    try:
        record = dict(json.loads((folder / RECORD).read_text(encoding="utf-8")))
        is_known = record["format"] <= SCAN_FORMAT
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder} holds no readable scan ({error}). Give the output folder of one.") from None
    if not is_known:
        raise InputError(
            f"{folder} has a scan of format {record['format']}, and this femom reads up to {SCAN_FORMAT}. Upgrade it."
        )
    return record


def load_scan(folder: str | Path) -> Scan:
    """Load a finished or running scan. This needs no Firedrake.

    Args:
        folder: The scan's output folder.
    """
    return Scan(read_record(Path(folder)), Path(folder))
