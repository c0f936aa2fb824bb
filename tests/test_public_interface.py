"""What 49242a1 released. A name, argument, default, flag or key listed here must work in every later release."""

import inspect
from pathlib import Path

import pytest
from support import ROOT

import femom
import femom.mesh
from femom.case import Case
from femom.case.case import make_case
from femom.cli.parser import make_parser

SPECIES = (
    "name, *, degree=0, charge=None, mass=None, relativistic=False, law=None, density=1, velocity=None, "
    "proper_velocity=None, thermal_speed=0, moments=None"
)
EXTERNAL = "*, external_E=None, external_B=None"
# An ellipsis stands for a default whose value is not part of the promise.
SIGNATURES = {
    "Antenna": "name, current",
    "Boundary": "*, fields=None, species='reflect', potential=0, incoming=None, laser=None, inflow=None",
    "Breakdown": "message, cause, time=0.0, species=None",
    "Electrostatic": f"{EXTERNAL}, background='uniform'",
    "Fluid": f"{SPECIES}, closure='exact', damping=None, limiter=None",
    "Interrupted": "message, signal_number",
    "Law": "G, F=..., R=..., energy=...",
    "Maxwell": f"{EXTERNAL}, background='uniform', E=None, B=None, antennas=()",
    "Particles": f"{SPECIES}, count=None, loading='quiet', seed=0, arrays=None, file=None, file_species=None, "
    "kernel='compact', kernel_width=None",
    "Prescribed": f"{EXTERNAL}, E=None, B=None",
    "Simulation": "mesh, species=(), fields=None, *, boundaries=None",
    "Simulation.describe": "self, until=None",
    "Simulation.evaluate": "self, name, points",
    "Simulation.forecast": "self",
    "Simulation.particles": "self, name",
    "Simulation.run": "self, until, output=None, *, every=None, snapshots_every=None, checkpoint_every=None, "
    "probes=None, resume=False, overwrite=False, progress=True",
    "box_mesh": "lengths, cells, periodic=False, quadrilateral=False, jitter=0.0, comm=None",
    "converge": "simulation, until, *, refine='mesh', levels=3, exact=None, manufactured=None, output=None, "
    "overwrite=False",
    "dispersion": "simulation, k, plot=None",
    "equations": "degree, *, law='vlasov', model='fluid', closure='exact', dimensions=1, momentum_dimensions=None, "
    "latex=False",
    "load_case": "path, overrides=()",
    "load_mesh": "path, scale=1.0, comm=None",
    "load_results": "folder",
    "mesh.Boundary": "name, number, markers, facet_count",
    "mesh.Mesh.boundary": "self, key",
    "mesh.Mesh.describe": "self",
    "mesh.Mesh.locate": "self, points",
    "mesh.Mesh.refined": "self",
    "mesh.as_mesh": "source",
    "mesh.box_mesh": "lengths, cells, periodic=False, quadrilateral=False, jitter=0.0, comm=None",
    "mesh.draw_boundaries": "mesh, path",
    "mesh.load_mesh": "path, scale=1.0, comm=None",
}
SETTINGS = {
    "units": "normalized",
    "order": 2,
    "momentum_dimensions": 1,
    "conserve_energy": True,
    "smoothing": False,
    "solver": "direct",
    "kernels": "tuned",
    "scheme": "rk3",
    "step": 0.05,
    "tolerance": 1e-8,
    "monitor": True,
    "petsc_options": {},
}
COMMANDS = [
    "run c --set a=1 --output o --resume --quiet --no-plot",
    "run c -o o --overwrite",
    "check c --set a=1 --draw p",
    "plot d --kind fields --names a b --index 0 --plane z=1 --output p",
    "converge c --set a=1 --refine mesh --levels 2 --output o --overwrite",
    "dispersion c --set a=1 --k 1 2 --plot p",
    "equations --degree 2 --law general --model fluid --closure warm --dimensions 1 --momentum-dimensions 2 --latex",
    "example langmuir",
]
PROFILE = {"density": 1, "velocity": [0.1], "thermal_speed": 0.1}
EVERY_KEY = {
    "units": "si",
    "constants": {"k": 1},
    "mesh": {"box": [1, 1], "cells": [2, 2], "periodic": False, "quadrilateral": True, "jitter": 0.1, "scale": 2},
    "discretization": {key: SETTINGS[key] for key in ("order", "conserve_energy", "smoothing", "solver", "kernels")}
    | {"momentum_dimensions": 3},
    "time": {"end": 1, "scheme": "explicit", "step": 0.1, "tolerance": 1e-6, "monitor": False},
    "fields": {"model": "maxwell", "E": [1], "B": [1], "external_E": [1], "external_B": [1], "background": "matched"},
    "antennas": {"a": {"current": ["t"]}},
    "boundaries": {
        "left": {"fields": "absorbing", "incoming": [0, "t"], "species": "inject", "inflow": {"e": PROFILE}},
        "right": {"fields": "conductor", "potential": 0, "species": {"e": "open", "p": "absorb", "g": "reflect"}},
        "top": {
            "laser": dict(a0=1, wavelength=1, duration=1, peak_time=1, polarization=[0, 0, 1], waist=1, centre=[1, 2])
        },
        "default": {"fields": "magnetic"},
    },
    "species": {
        "e": {"model": "fluid", "degree": 3, "charge": -1, "mass": 1, "relativistic": True, "closure": "warm"}
        | {"damping": 1, "limiter": False, "moments": {"xxx": 0.1}, **PROFILE},
        "p": {"model": "particles", "charge": 1, "mass": 1, "count": 9, "loading": "random", "seed": 1}
        | {"kernel": "gaussian", "kernel_width": 0.1, "proper_velocity": [1]},
        "q": {"model": "particle", "charge": 1, "mass": 1, "arrays": {"position": [[1, 1]], "weight": [1]}},
        "r": {"model": "particles", "charge": 1, "mass": 1, "file": "README.md", "file_species": "r"},
        "g": {"law": {"G": ["ux"], "F": ["-ux"], "R": 1, "energy": "ux^2"}},
    },
    "output": {"every": 1, "snapshots_every": 1, "checkpoint_every": 1, "probes": {"a": [1, 1]}},
    "petsc": {"ts_rk_type": "3"},
    "converge": {"refine": "mesh", "levels": 2, "exact": {"Ex": 0}, "manufactured": {"Ex": 0}},
}


def assert_accepts_calls_to(function, released):
    """Released arguments keep their names, places and defaults, and any new one is optional."""
    now, keyword_only = inspect.signature(function).parameters, False
    names = []
    for place, entry in enumerate(released.split(", ")):
        if entry == "*":
            keyword_only = True
            continue
        name, _, default = entry.partition("=")
        names.append(name)
        assert now[name].kind in (now[name].POSITIONAL_OR_KEYWORD, now[name].KEYWORD_ONLY), name
        assert keyword_only or (list(now)[place] == name and now[name].kind == now[name].POSITIONAL_OR_KEYWORD), name
        if default:
            assert now[name].default is not now[name].empty and default in ("...", repr(now[name].default)), name
    for name, new in now.items():
        assert name in names or new.default is not new.empty or new.kind == new.VAR_KEYWORD, name


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_functions_keep_their_arguments(name):
    found = femom
    for part in name.split("."):
        found = getattr(found, part)
    assert_accepts_calls_to(found, SIGNATURES[name])


def test_released_names_are_exported():
    assert {name for name in SIGNATURES if "." not in name} | {"FemomWarning", "InputError"} <= set(femom.__all__)
    assert {"Boundary", "Mesh", "as_mesh", "box_mesh", "draw_boundaries", "load_mesh"} <= set(femom.mesh.__all__)
    for error, base in (("InputError", ValueError), ("Breakdown", RuntimeError), ("Interrupted", RuntimeError)):
        assert issubclass(getattr(femom, error), base)
    assert issubclass(femom.FemomWarning, UserWarning)


def test_released_objects_keep_their_members(tmp_path):
    mesh = femom.box_mesh([3.0], [4])
    simulation = femom.Simulation(mesh, [femom.Fluid("e", charge=-2, mass=3)], **SETTINGS)
    results = simulation.run(0.1, tmp_path, progress=False)
    study = femom.converge(simulation, 0.1, levels=2, exact={"Ex": 0})
    members = [
        (mesh, "firedrake length_unit dimension cell_type cell_count curved affine lower upper periods boundaries"),
        (mesh, "markers facet_markers cell_ids vertex_order comm exterior_facets"),
        (mesh.boundaries[0], "name number facet_count markers"),
        (simulation, "time unknowns mesh"),
        (simulation.forecast(), "trusted_until cause species growth_rate"),
        (results, "diagnostics record folder snapshot_times"),
        (results.snapshot(), "time points cells data names"),
        (study, "refine reference parameters unknowns seconds errors orders final_orders write"),
        (Case, "end simulation run"),
    ]
    assert [name for owner, names in members for name in names.split() if not hasattr(owner, name)] == []
    assert mesh.firedrake.coordinates.dat.data_ro.max() * mesh.length_unit == 3.0
    assert_accepts_calls_to(results.plot, "path=None, kind='summary', *, names=(), index=-1, plane=None")
    assert_accepts_calls_to(results.snapshot, "index=-1, particles=None")
    assert_accepts_calls_to(Case.run, "self, output=None, *, resume=False, overwrite=False, progress=True")


@pytest.mark.parametrize("command", COMMANDS)
def test_released_flags_parse(command):
    assert make_parser().parse_args(command.split()).command == command.split()[0]


def test_released_case_keys_load():
    assert make_case(EVERY_KEY, Path(ROOT / "case.toml")).end == 1
