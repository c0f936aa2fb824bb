"""What handing over saves on the bubble of demos/bubble.py, against particles alone at the same error."""

import importlib
import sys
import time
from typing import Any

import numpy as np

from benchmarks.harness import ROOT, isolated, table

CELL, WIDTHS = 0.5, (1 / 4, 1 / 8, 1 / 12, 1 / 16)
BEHIND = slice(0, 175)  # the points of the wake, which leave out the pulse


def bubble(cell: float, order: int, width: float | None) -> dict[str, Any]:
    """With a width, the plasma is particles alone, one width apart."""
    sys.path.insert(0, str(ROOT / "demos"))
    demo = importlib.import_module("bubble").Bubble(cell=cell, order=order)
    simulation = demo.with_particles(width) if width else demo.with_fluid()
    simulation.run(0.1, every=0.1, progress=False)  # compiles
    start = time.process_time()
    results = simulation.run(demo.end, every=demo.end, progress=False)
    seconds = time.process_time() - start
    found = {"count": results["e.count"][-1], "energy": results["e.energy"][-1], "seconds": seconds}
    return found | {"wake": demo.wake(simulation)[BEHIND].tolist()}


def report() -> None:
    runs = {f"fluid that hands over, cell {CELL}": isolated(bubble, CELL, 3, None)}
    runs |= {f"particles alone, kernel {width:.3g}": isolated(bubble, CELL, 3, width) for width in WIDTHS}
    reference = runs["reference: hands over, cell 0.4, order 4"] = isolated(bubble, 0.4, 4, None)
    table(
        "The 2D bubble, at order 3 on cells of 0.5 unless said",
        ["run", "particles", "electrons' energy", "least Ex", "error of the wake", "CPU seconds"],
        [
            [
                name,
                int(run["count"]),
                run["energy"],
                min(run["wake"]),
                float(np.linalg.norm(np.subtract(run["wake"], reference["wake"])) / np.linalg.norm(reference["wake"])),
                run["seconds"],
            ]
            for name, run in runs.items()
        ],
    )
