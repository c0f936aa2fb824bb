"""This checkout against another version of femom: a large 3D step, small steps and a whole small run."""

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
from benchmarks.harness import ROOT, isolated, launched, plasma, table
from benchmarks.kernels import TETRAHEDRA

ROUNDS = 2


def step_seconds(simulation: Any, span: float) -> float:
    """The least mean over some runs of this length, after one that warms up. Every version has these names."""
    records = [simulation.run(k * span, every=span, progress=False).record for k in range(1, 4)]
    return min(now["stepping_seconds"] / (now["steps"] - before["steps"]) for before, now in pairwise(records))


def large_step(degree: int) -> float:
    return step_seconds(plasma(*TETRAHEDRA, degree=degree), 0.25)


def small_step(kind: str) -> float:
    """On 64 intervals of the default order, with the monitor and the reviews of the step."""
    closure = {"closure": "warm", "degree": 2, "thermal_speed": 0.05} if kind == "warm" else {}
    electrons = femom.Fluid("e", charge=-1, mass=1, velocity=["0.01*sin(x)"], **closure)
    simulation = femom.Simulation(femom.box_mesh([2 * np.pi], [64], periodic=True), [electrons])
    return step_seconds(simulation, 10)


def whole_run(root: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        case = next((root / "femom").rglob("langmuir.toml"))
        return launched([sys.executable, "-m", "femom", "run", case, "--output", folder, "--overwrite"], root)[1]


def report(baseline: Path) -> None:
    """The two take turns, and each has its least time."""
    measures: dict[str, Callable[..., float]] = {
        "a 3D step, cold fluid": partial(isolated, large_step, 0),
        "a 3D step, N = 2": partial(isolated, large_step, 2),
        "a step on 64 cells, cold fluid": partial(isolated, small_step, "cold"),
        "a step on 64 cells, ten moments": partial(isolated, small_step, "warm"),
        "the `langmuir` example, with its picture": whole_run,
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(baseline / "femom", Path(folder, "femom"))
        shutil.copytree(ROOT / "benchmarks", Path(folder, "benchmarks"))
        for name, measure in measures.items():
            theirs, own = np.min([[measure(root=each) for each in (Path(folder), ROOT)] for _ in range(ROUNDS)], axis=0)
            rows.append([name, 1e3 * theirs, 1e3 * own, theirs / own])
    table("Against the baseline, in ms", ["case", "baseline", "this version", "ratio"], rows)
