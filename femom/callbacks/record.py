"""run.json: what was solved, and with which software."""

import dataclasses
import platform
from importlib import metadata
from typing import Any

import femom
from femom.problem.species import Particles, Species
from femom.results.particle_files import series_name
from femom.results.results import FORMAT_VERSION
from femom.symbolic.expression import is_number
from femom.symbolic.tracing import MOMENTUM, POSITION, TIME
from femom.discretization.system import System


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if value is None or isinstance(value, bool | int | str):
        return value
    return float(value) if is_number(value) else repr(value)


def _species(model: Species, dimensions: int) -> dict[str, Any]:
    """Profiles and laws as formulas, whatever form they were given in."""
    profile, described = model.profile, _plain(model)
    described |= {
        "model": type(model).__name__.lower(),
        "velocity": None,
        "proper_velocity": None,
        "proper_velocity" if profile.drift_is_proper else "velocity": _plain(profile.drift),
        "density": _plain(profile.density),
        "thermal_speed": _plain(profile.thermal_speed),
        "moments": {"".join(a * k for a, k in zip("xyz", i)): _plain(value) for i, value in profile.moments.items()},
    }
    if model.law is not None:
        law = model.law.traced(dimensions)
        described["law"] = {
            key: _plain(function(MOMENTUM[:dimensions], POSITION, TIME)) for key, function in vars(law).items()
        }
    return {key: value for key, value in described.items() if value is not None and key != "name"}


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def make_record(system: System, run: dict[str, Any]) -> dict[str, Any]:
    context = system.context
    problem, mesh = context.problem, context.domain.mesh
    return {
        "format": FORMAT_VERSION,
        "versions": {
            "femom": femom.__version__,
            "python": platform.python_version(),
            **{package: _version(package) for package in ("firedrake", "petsc4py", "numpy")},
        },
        "ranks": context.comm.size,
        "particles": {
            each.name: series_name(k) for k, each in enumerate(system.species) if isinstance(each.model, Particles)
        },
        "case": {
            **_plain(problem.settings),
            "order": context.domain.order,
            "kernels": context.kernels,
            **_plain(run),
            "mesh": {
                "dimension": mesh.dimension,
                "cell_type": mesh.cell_type,
                "cells": mesh.cell_count,
                "lower": mesh.lower.tolist(),
                "upper": mesh.upper.tolist(),
                "periods": mesh.periods.tolist(),
            },
            "fields": {"model": type(problem.fields).__name__.lower(), **_plain(problem.fields)},
            "boundaries": _plain(problem.boundaries),
            "species": {each.name: _species(each.model, each.dimensions) | each.resolved() for each in system.species},
        },
    }
