"""Particles in openPMD files, through openPMD-api. One chunk is in memory at a time."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import femom
from femom.arrays import ROWS_PER_CHUNK, Array, Records
from femom.errors import InputError, suggestion
from femom.problem.species import Particles

# One unit of length, mass and charge in SI. Normalised units have no such value, and are stored as they are.
IN_SI = {"si": (1.0, 1.0, 1.0), "normalized": (1.0, 1.0, 1.0), "gaussian": (1e-2, 1e-3, 3.33564095198152e-10)}


def _powers(name: str) -> tuple[int, int]:
    """Those of length and of momentum in a record's unit."""
    factors = {"position": ["x"], "positionOffset": ["x"], "momentum": ["ux"]}.get(name, name.split("_")[1:])
    momenta = sum(each.startswith("u") for each in factors)
    return len(factors) - momenta, momenta


def _unit(name: str, units: str, dimension: int) -> float:
    """A weight counts the particles in a unit length of each axis that the mesh leaves out."""
    (length, mass, _), (lengths, momenta) = IN_SI[units], _powers(name)
    weighted = name == "weighting" or name.startswith("moment_")
    return float(length ** (lengths + momenta + weighted * (dimension - 3)) * mass**momenta)


def safe_names(names: Sequence[str]) -> list[str]:
    """The standard allows only letters, digits and _."""
    safe = [re.sub(r"\W", "_", name, flags=re.ASCII) for name in names]
    return [name if safe.count(name) == 1 else f"{name}_{k}" for k, name in enumerate(safe)]


class Writer:
    """One file, for one time."""

    def __init__(self, folder: Path, index: int, time: float, step: float, units: str) -> None:
        import openpmd_api

        self._api, self._units = openpmd_api, units
        folder.mkdir(parents=True, exist_ok=True)
        self._series = series = openpmd_api.Series(str(folder / "openpmd_%06T.h5"), openpmd_api.Access.create)
        series.set_software("femom", femom.__version__)
        series.author, series.comment = "femom", f"{units} units"
        self._iteration = series.iterations[index]
        self._iteration.time, self._iteration.dt = time, step

    def write(self, name: str, model: Particles, dimension: int, total: int, chunks: Iterator[Records]) -> None:
        api, group, written = self._api, self._iteration.particles[name], 0
        _, mass_unit, charge_unit = IN_SI[self._units]

        def component(record: str, axis: str, dtype: Any, unit: float, dimensions: dict[str, int]) -> Any:
            group[record].unit_dimension = {
                getattr(api.Unit_Dimension, key): value for key, value in dimensions.items()
            }
            result = group[record][axis or api.Record_Component.SCALAR]
            result.reset_dataset(api.Dataset(np.dtype(dtype), [total]))
            result.unit_SI = unit
            return result

        constants = [
            ("charge", "", model.charge, charge_unit, {"T": 1, "I": 1}),
            ("mass", "", model.mass, mass_unit, {"M": 1}),
            *(("positionOffset", axis, 0.0, 1.0, {"L": 1}) for axis in "xyz"[:dimension]),
        ]
        for record, axis, value, unit, dimensions in constants:
            made = component(record, axis, float, unit, dimensions)
            if total:
                made.make_constant(value)
        components: dict[tuple[str, str], Any] = {}
        for chunk in chunks:
            for key, values in chunk.items():
                record, (lengths, momenta) = "weighting" if key == "weight" else key, _powers(key)
                values = values.astype(np.uint64) if key == "id" else values
                for axis, column in zip("xyz", values.T) if values.ndim > 1 else [("", values)]:
                    if (record, axis) not in components:
                        components[record, axis] = component(
                            record,
                            axis,
                            values.dtype.name,
                            _unit(record, self._units, dimension),
                            {"L": lengths + momenta, "M": momenta, "T": -momenta},
                        )
                    if len(column):
                        # openPMD-api knows types by identity, which an array from another rank has lost.
                        components[record, axis].store_chunk(
                            column.copy().view(column.dtype.name), [written], [len(column)]
                        )
            self._series.flush()
            written += len(chunk["id"])

    def close(self) -> None:
        self._series.close()


def from_file(model: Particles, dimension: int, units: str) -> Iterator[Records]:
    """The last iteration of a file or series."""
    import openpmd_api

    label = f"{model.label}.file"
    try:
        series = openpmd_api.Series(str(model.file), openpmd_api.Access.read_only)
        groups = series.iterations[max(series.iterations)].open().particles
    except (RuntimeError, ValueError, openpmd_api.Error) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{label}: {model.file} is not a readable openPMD file ({reason}).") from None
    names = list(groups)
    wanted = model.file_species or (names[0] if len(names) == 1 else safe_names([model.name])[0])
    if wanted not in names:
        raise InputError(f"{label} has no species '{wanted}'. Set file_species. {suggestion(wanted, names)}")
    group = groups[wanted]
    axes = [axis for axis in "xyz" if "position" in group and axis in group["position"]]
    if len(axes) < dimension:
        raise InputError(f"{label} has positions in {len(axes)}D, but the mesh is {dimension}D.")
    total = group["position"][axes[0]].shape[0]

    def read(record: str, axis: str, rows: slice, default: float = 0.0) -> Array:
        key = axis or openpmd_api.Record_Component.SCALAR
        if record not in group or key not in group[record] or not total:
            return np.full(rows.stop - rows.start, default)
        values = group[record][key].load_chunk([rows.start], [rows.stop - rows.start])
        series.flush()
        return values if record == "id" else values * (group[record][key].unit_SI / _unit(record, units, dimension))

    # A 2D file in x and z, as WarpX writes, maps to the mesh's x and y; the third axis keeps the frame right-handed.
    order = axes[:dimension] + [axis for axis in "xyz" if axis not in axes[:dimension]]
    signs = [1, 1, 1 if "".join(order) in "xyzxy" else -1]
    for start in range(0, max(total, 1), ROWS_PER_CHUNK):
        rows = slice(start, min(start + ROWS_PER_CHUNK, total))
        weight = read("weighting", "", rows, 1.0)
        momentum = np.column_stack([sign * read("momentum", axis, rows) for axis, sign in zip(order, signs)])
        if (
            "momentum" in group
            and "macroWeighted" in group["momentum"].attributes
            and group["momentum"].get_attribute("macroWeighted")
        ):
            momentum /= np.where(weight, weight, 1)[:, None]
        yield {
            "id": read("id", "", rows).astype(np.int64) if "id" in group else np.arange(rows.start, rows.stop),
            "position": np.column_stack(
                [read("position", a, rows) + read("positionOffset", a, rows) for a in order[:dimension]]
            ),
            "momentum": momentum,
            "weight": weight,
            **{name: read(name, "", rows) for name in group if name.startswith("moment_")},
        }
    series.close()
