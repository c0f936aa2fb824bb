"""Particles as named arrays in the user's units, and as rows of the state."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from femom.arrays import ROWS_PER_CHUNK, Array, Records
from femom.errors import InputError, suggestion
from femom.particles.equations import ParticleEquations
from femom.problem import checks
from femom.problem.species import Particles


def _moment_columns(equations: ParticleEquations) -> dict[str, int]:
    return {
        f"moment_{equations.moment_name(index)}": equations.weight + k for k, index in enumerate(equations.indices) if k
    }


def to_records(equations: ParticleEquations, ids: Array, values: Array) -> Records:
    return {
        "id": ids,
        "position": values[:, equations.position],
        "weight": values[:, equations.weight],
        "momentum": np.pad(values[:, : equations.momenta], [(0, 0), (0, 3 - equations.momenta)]),
        **{name: values[:, column] for name, column in _moment_columns(equations).items()},
    }


def to_rows(equations: ParticleEquations, units: Array, records: Records, label: str) -> Array:
    """Moments above the species' degree are left out, and those not given are zero."""
    rows = np.zeros((len(records["weight"]), equations.size))
    if records["momentum"][:, equations.momenta :].any():
        raise InputError(
            f"{label} has more than {equations.momenta} momentum component(s). "
            "Raise discretization.momentum_dimensions."
        )
    rows[:, : equations.momenta] = np.pad(records["momentum"], [(0, 0), (0, 3)])[:, : equations.momenta]
    rows[:, equations.position], rows[:, equations.weight] = records["position"], records["weight"]
    for name, column in _moment_columns(equations).items():
        rows[:, column] = records.get(name, 0)
    if not np.isfinite(rows).all() or (records["weight"] < 0).any():
        raise InputError(f"{label} has values that are not finite, or negative weights. Remove those particles.")
    return rows / units


def from_arrays(model: Particles, equations: ParticleEquations) -> Iterator[Records]:
    given, label, dimension = model.arrays, f"{model.label}.arrays", equations.dimension

    def array(key: str, value: Any, *shape: int) -> Array:
        try:
            values = np.asarray(value, dtype=float)
            values = values[:, None] if len(shape) == 2 and values.ndim == 1 and shape[1] == 1 else values
            return np.broadcast_to(values, shape)
        except (TypeError, ValueError):
            raise InputError(f"{label}.{key} must be numbers in the shape {list(shape)}.") from None

    if "position" not in given or not hasattr(given["position"], "__len__"):
        raise InputError(f"{label} needs a position for each particle, as an array [particle, axis].")
    count, momentum = len(given["position"]), given.get("momentum", 0)
    try:
        components = min(np.shape(momentum)[1], 3) if np.ndim(momentum) == 2 else 1
    except ValueError:
        components = 3
    records = {
        "id": np.arange(count),
        "position": array("position", given["position"], count, dimension),
        "momentum": array("momentum", momentum, count, components),
        "weight": array("weight", given.get("weight", 1), count),
    }
    known = {tuple(sorted(name.split("_")[1:])): name for name in _moment_columns(equations)}
    for key, values in checks.table(given.get("moments", {}), f"{label}.moments").items():
        name = known.get(tuple(sorted(str(key).split("_"))))
        if name is None:
            names = [each.removeprefix("moment_") for each in known.values()]
            raise InputError(
                f"{label}.moments: degree {model.degree} has no moment '{key}'. {suggestion(str(key), names)}"
            )
        records[name] = array(f"moments.{key}", values, count)
    for start in range(0, max(count, 1), ROWS_PER_CHUNK):
        yield {key: values[start : start + ROWS_PER_CHUNK] for key, values in records.items()}
