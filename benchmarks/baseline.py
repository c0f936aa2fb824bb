"""This checkout against another version of femom: steps of each kind, memory in 3D, and a whole small run.

Both versions run this module, so it keeps to public names.
"""

import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

import femom
from benchmarks.harness import ROOT, TETRAHEDRA, isolated, launched, peak_bytes, plasma, table

ROUNDS = 2
WARM = {"closure": "warm", "degree": 2, "thermal_speed": 0.05}


def step_ms(simulation: Any, span: float) -> float:
    """The least mean over some runs of this length, after one that warms up."""
    records = [simulation.run(k * span, every=span, progress=False).record for k in range(1, 4)]
    return 1e3 * min(now["stepping_seconds"] / (now["steps"] - before["steps"]) for before, now in pairwise(records))


def large_run(name: str, degree: int) -> dict[str, float]:
    step = step_ms(plasma(*TETRAHEDRA, degree=degree), 0.25)
    return {f"a 3D step, {name}": step, f"peak memory in 3D, {name} (MB)": peak_bytes() / 1e6}


def _line(fields: Any, **closure: Any) -> Any:
    """On 64 intervals of the default order."""
    electrons = femom.Fluid("e", charge=-1, mass=1, velocity=["0.01*sin(x)"], **closure)
    return femom.Simulation(femom.box_mesh([2 * np.pi], [64], periodic=True), [electrons], fields)


def _square(*species: Any, **settings: Any) -> Any:
    mesh = femom.box_mesh([2 * np.pi] * 2, [12, 12], periodic=True, jitter=0.2)
    return femom.Simulation(mesh, species, femom.Maxwell(B=[0, 0, 0.5]), order=2, **settings)


def _electrons(kind: Any = femom.Fluid, **keys: Any) -> Any:
    return kind("e", charge=-1, mass=1, velocity=["0.01*sin(x + y)", "0.01*cos(x)"], **keys)


def _lit() -> Any:
    walls = {
        "left": femom.Boundary(incoming=[0, 0, "0.01*sin(2*t)*(1 - exp(-t^2))"]),
        "right": femom.Boundary(fields="pml", thickness=2.25),
    }
    mesh = femom.box_mesh([6.0, 3.0], [16, 8], periodic=[False, True], jitter=0.2)
    return femom.Simulation(mesh, [femom.Fluid("e", charge=-1, mass=1)], boundaries=walls, order=2)


def _colliding() -> Any:
    relaxation = femom.Collision("ee", kind="relaxation", species="e", rate="1e7*thermal_speed")
    return _square(_electrons(**WARM), collisions=[relaxation])


SMALL: dict[str, tuple[Callable[[], Any], float]] = {  # how to build each, and the length of its runs
    "on 64 cells, cold fluid": (lambda: _line(femom.Maxwell()), 10),
    "on 64 cells, ten moments": (lambda: _line(femom.Maxwell(), **WARM), 10),
    "on 64 cells, electrostatic cold fluid": (lambda: _line(femom.Electrostatic()), 50),
    "in 2D, with a layer and an incoming wave": (_lit, 6),
    "in 2D, with stiff relaxation": (_colliding, 4),
    "in 2D, `imex`": (lambda: _square(_electrons(), scheme="imex"), 10),
    "in 2D, `implicit_oscillations`": (lambda: _square(_electrons(), implicit_oscillations=True, step=0.05), 1),
    "in 2D, leapfrog particles": (
        lambda: _square(_electrons(femom.Particles, count=30_000, thermal_speed=0.05), scheme="leapfrog"),
        5,
    ),
}


def small_steps() -> dict[str, float]:
    """With the monitor and the reviews of the step. They share a process, whose start takes longer than any of them."""
    return {f"a step {name}": step_ms(build(), span) for name, (build, span) in SMALL.items()}


def whole_run(root: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        case = next((root / "femom").rglob("langmuir.toml"))
        _, seconds, _ = launched([sys.executable, "-m", "femom", "run", case, "--output", folder, "--overwrite"], root)
    return {"the `langmuir` example, with its picture": 1e3 * seconds}


def report(baseline: Path) -> None:
    """The two take turns, and each has its least values."""
    measures: list[Callable[..., dict[str, float]]] = [
        partial(isolated, large_run, "cold fluid", 0),
        partial(isolated, large_run, "N = 2", 2),
        partial(isolated, small_steps),
        whole_run,
    ]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(baseline / "femom", Path(folder, "femom"))
        shutil.copytree(ROOT / "benchmarks", Path(folder, "benchmarks"))
        for measure in measures:
            rounds = [[measure(root=each) for each in (Path(folder), ROOT)] for _ in range(ROUNDS)]
            for name in rounds[0][0]:
                theirs, own = (min(each[name] for each in version) for version in zip(*rounds))
                rows.append([name, theirs, own, theirs / own])
    table("Against the baseline, with times in ms", ["case", "baseline", "this version", "ratio"], rows)
