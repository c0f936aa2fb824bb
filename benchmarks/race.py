"""Races against WarpX. In each, femom takes the fastest of a few resolutions that is at least as accurate."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import femom
from benchmarks import warpx
from benchmarks.harness import fastest, table

LANGMUIR_ERROR = 2.8e-3
THERMAL_SPEED = 0.01
LANDAU_K = 0.5 / THERMAL_SPEED
BUMP = "max(0, 1 - ((x - 3)^2 + (y - 3.2)^2)/4)"
Field = Callable[[np.ndarray], np.ndarray]


def _standing(amplitude: float) -> list[str]:
    return [f"{amplitude}*sin(x)*cos(y)", f"{amplitude}*cos(x)*sin(y)"]


def _cold_case(velocity: list[str], end: float, cells: int, order: int) -> str:
    return f"""
        mesh = {{ box = ["2*pi", "2*pi"], cells = [{cells}, {cells}], periodic = true }}
        discretization = {{ order = {order} }}
        time = {{ end = {end} }}
        output = {{ every = {end} }}
        species.electrons = {{ charge = -1, mass = 1, relativistic = true, proper_velocity = {json.dumps(velocity)} }}
    """


def _warm_case(end: float, cells: int, degree: int) -> str:
    return f"""
        mesh = {{ box = [{2 * np.pi / LANDAU_K}], cells = [{cells}], periodic = true }}
        discretization = {{ order = 3, momentum_dimensions = 1 }}
        fields = {{ model = "electrostatic" }}
        time = {{ end = {end} }}
        output = {{ every = {end} }}
        [species.electrons]
        closure = "warm"
        degree = {degree}
        charge = -1
        mass = 1
        density = "1 + 0.05*cos({LANDAU_K}*x)"
        thermal_speed = {THERMAL_SPEED}
    """


def _solve(text: str, folder: Path) -> tuple[Field, float]:
    (folder / "case.toml").write_text(text)
    case, seconds = femom.load_case(folder / "case.toml"), []
    for _ in range(3):
        simulation = case.simulation()
        seconds.append(simulation.run(case.end, every=case.end, progress=False).record["stepping_seconds"])
        if seconds[-1] > 3:
            break
    count = simulation.mesh.dimension
    return lambda points: np.column_stack([simulation.evaluate(name, points[:, :count]) for name in ("Ex", "Ey")]), min(
        seconds
    )


def _race(
    name: str,
    ladder: dict[str, str],
    truth: Field,
    scale: float,
    rival: warpx.Outcome | None,
    rival_name: str,
    side: float = 2 * np.pi,
    target: float | None = None,
) -> list[Any]:
    def error(points: np.ndarray, field: np.ndarray) -> float:
        return float(np.sqrt(((field - truth(points)) ** 2).sum(axis=1).mean()) / scale)

    points = np.random.default_rng(0).uniform(0, side, (20000, 2))
    rival_error = error(rival.points, rival.field) if rival else 1e-2
    with tempfile.TemporaryDirectory() as folder:
        entries = []
        for label, text in ladder.items():
            field, seconds = _solve(text, Path(folder))
            entries.append((error(points, field(points)), seconds, label))
        good = [entry for entry in entries if entry[0] <= min(target or np.inf, rival_error)]
        own_error, seconds, label = min(good, key=lambda entry: entry[1]) if good else min(entries)
        Path(folder, "case.toml").write_text(ladder[label])
        command = [sys.executable, "-m", "femom", "run", "case.toml", "--overwrite"]
        bare, with_picture = fastest(
            *(
                lambda extra=extra: subprocess.run(command + extra, cwd=folder, capture_output=True, check=True)
                for extra in (["--no-plot"], [])
            ),
            rounds=2,
        )
    own = [name, f"{label}: {own_error:.1e}, {seconds:.3g} s, {bare:.3g} s ({with_picture:.3g} s)"]
    if rival is None:
        return [*own, "left out", "", ""]
    return [
        *own,
        f"{rival_name}: {rival_error:.1e}, {rival.loop_seconds:.3g} s, {rival.process_seconds:.3g} s",
        rival.loop_seconds / seconds,
        f"{rival.process_seconds / bare:.3g} ({rival.process_seconds / with_picture:.3g})",
    ]


def report(executable: Path | None) -> None:
    def ladder(velocity: list[str], end: float, *resolutions: tuple[int, int]) -> dict[str, str]:
        return {
            f"{2 * cells**2} triangles, p = {order}": _cold_case(velocity, end, cells, order)
            for cells, order in resolutions
        }

    def fluid(cells: int, end: float, velocity: list[str]) -> tuple[warpx.Outcome | None, str]:
        return executable and warpx.cold_fluid(executable, cells, end, velocity), f"fluid, {cells}²"

    def linear(points: np.ndarray) -> np.ndarray:
        x, y = points.T
        return 1e-7 * np.sin(end) * np.column_stack([np.sin(x) * np.cos(y), np.cos(x) * np.sin(y)])

    def rough(points: np.ndarray) -> np.ndarray:
        offsets = points - [3, 3.2]
        return 1e-7 * np.sin(end) * offsets * np.maximum(0, 1 - (offsets**2).sum(axis=1, keepdims=True) / 4)

    end, velocity = 20.25 * np.pi, _standing(1e-7)
    rows = [
        _race(
            "Langmuir",
            ladder(velocity, end, (6, 4), (4, 5), (3, 6)),
            linear,
            1e-7 / np.sqrt(2),
            *fluid(256, end, velocity),
            target=LANGMUIR_ERROR,
        )
    ]
    velocity = [f"1e-7*(x - 3)*{BUMP}", f"1e-7*(y - 3.2)*{BUMP}"]
    rows.append(
        _race(
            "Langmuir with a kink",
            ladder(velocity, end, (12, 3), (16, 3), (24, 3), (32, 3)),
            rough,
            1e-7 * np.sqrt(np.pi * 4 / 3) / (2 * np.pi),
            *fluid(128, end, velocity),
        )
    )
    with tempfile.TemporaryDirectory() as folder:
        end, velocity = 4.25 * np.pi, _standing(0.3)
        truth, _ = _solve(_cold_case(velocity, end, 24, 5), Path(folder))
        rows.append(
            _race(
                "nonlinear, u = 0.3 c",
                ladder(velocity, end, (6, 4), (8, 4), (12, 4), (16, 4)),
                truth,
                0.3 / np.sqrt(2),
                *fluid(256, end, velocity),
            )
        )
        end, length = 7.0, 2 * np.pi / LANDAU_K
        truth, _ = _solve(_warm_case(end, 16, 40), Path(folder))
        rival = executable and warpx.warm_particles(
            executable, length, 88, end, f"1 + 0.05*cos({LANDAU_K}*x)", THERMAL_SPEED
        )
        rows.append(
            _race(
                "Landau damping",
                {f"4 intervals, N = {n}": _warm_case(end, 4, n) for n in (8, 12, 16)},
                truth,
                0.05 / LANDAU_K / np.sqrt(2),
                rival,
                "1e6 particles",
                side=length,
            )
        )
    table(
        "Races on one core: error, time loop, whole process (and with femom's summary picture)",
        ["problem", "femom", "WarpX", "loop ratio", "process ratio"],
        rows,
    )
    if executable is None:
        print("\nWarpX was left out: give the path of a 2D executable, as in `make benchmark WARPX=path`.")
