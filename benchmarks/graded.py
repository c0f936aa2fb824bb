"""What a few small cells cost, with and without `implicit_small_cells`."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import femom
from benchmarks.harness import isolated, table

GEOMETRY = """SetFactory("OpenCASCADE");
{shape}
Field[1] = MathEval;
Field[1].F = "min({size}, {size}/{ratio} + 0.7*max(0, sqrt((x - 1.1)^2 + (y - 1.7)^2 + (z - {height})^2) - {core}))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
"""
SHAPES = {2: "Rectangle(1) = {0, 0, 0, Pi, Pi};", 3: "Box(1) = {0, 0, 0, Pi, Pi, Pi};"}
CASES = ((2, 0.07, 3), (3, 0.4, 2))  # dimension, cell size, order
END = 3.0


def cavity(dimension: int, size: float, order: int, ratio: int, settings: dict[str, Any]) -> dict[str, float]:
    """A mode in a box of plasma, whose cells are `ratio` times smaller around one point."""
    core = size / 16 * {2: 3.5, 3: 1.5}[dimension]
    given = {"shape": SHAPES[dimension], "size": size, "ratio": ratio, "height": 1.3 * (dimension - 2), "core": core}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "box.geo").write_text(GEOMETRY.format(**given))
        mesh = femom.load_mesh(path)
    electrons = femom.Fluid("e", charge=-2, mass=3, density=0.75)
    fields = femom.Maxwell(E=[0, 0, "1e-6*sin(x)*sin(y)"])
    simulation = femom.Simulation(mesh, [electrons], fields, order=order, **settings)
    first = simulation.run(END / 100, every=END, progress=False).record["steps"]
    start = time.process_time()
    results = simulation.run(END, every=END, progress=False)
    seconds, widths = time.process_time() - start, simulation._study.context.domain.cell_widths
    points = np.random.default_rng(0).uniform(0, np.pi, (500, dimension))
    truth = np.sin(points[:, :2]).prod(axis=1) * np.cos(np.sqrt(3) * END)
    return {
        "cells": len(widths),
        "small": float(np.mean(widths < 1.5 * np.median(widths) / 16)),
        "steps": results.record["steps"] - first,
        "seconds": seconds,
        "error": float(np.sqrt(np.mean((1e6 * simulation.evaluate("Ez", points) - truth) ** 2))),
        "gauss": float(results["gauss_residual"].max()),
    }


def report() -> None:
    rows = []
    for case in CASES:
        runs = {
            "uniform": isolated(cavity, *case, 1, {}),
            "graded": isolated(cavity, *case, 16, {}),
            "graded, `implicit_small_cells`": isolated(cavity, *case, 16, {"implicit_small_cells": True}),
        }
        for name, each in runs.items():
            cost, share = each["seconds"] / runs["uniform"]["seconds"], f"{each['small']:.1%}"
            rows.append(
                [f"{case[0]}D, {name}", each["cells"], share, each["steps"], cost, each["error"], each["gauss"]]
            )
    table("Graded meshes", ["mesh", "cells", "small", "steps", "cost", "error of E", "Gauss's law"], rows)
