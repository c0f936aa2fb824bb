"""What handing over saves on the bubble of demos/bubble.py, against particles alone at the same error."""

import importlib
import sys
import time
from typing import Any

import numpy as np

from benchmarks.harness import ROOT, isolated, table

WIDTHS = (1 / 4, 1 / 8, 1 / 12, 1 / 16)
BEHIND = slice(0, 175)  # the points of the wake, which leave out the pulse


def bubble(width: float | None) -> dict[str, Any]:
    """With a width, the plasma is particles alone, one width apart."""
    sys.path.insert(0, str(ROOT / "demos"))
    demo = importlib.import_module("bubble").Bubble()
    simulation = demo.with_particles(width) if width else demo.with_fluid()
    simulation.run(0.1, every=0.1, progress=False)  # compiles
    start = time.process_time()
    results = simulation.run(demo.end, every=demo.end, progress=False)
    seconds = time.process_time() - start
    found = {"count": results["e.count"][-1], "energy": results["e.energy"][-1], "seconds": seconds}
    return found | {"wake": demo.wake(simulation)[BEHIND].tolist()}


def rows(runs: dict[str, dict[str, Any]]) -> list[list[Any]]:
    """The reference is the last two runs, extrapolated in the square of the kernel's width to a width of zero."""
    wide, narrow = list(runs.values())[-2:]
    reach = WIDTHS[-1] ** 2 / (WIDTHS[-2] ** 2 - WIDTHS[-1] ** 2)
    limit = {key: np.multiply(narrow[key], 1 + reach) - np.multiply(wide[key], reach) for key in ("energy", "wake")}
    return [
        [
            name,
            int(run["count"]),
            -min(run["wake"]),
            *(float(np.linalg.norm(run[key] - value) / np.linalg.norm(value)) for key, value in limit.items()),
            run["seconds"],
        ]
        for name, run in runs.items()
    ]


def report() -> None:
    runs = {"fluid that hands over": isolated(bubble, None)}
    runs |= {f"particles alone, kernel 1/{1 / width:.0f}": isolated(bubble, width) for width in WIDTHS}
    header = ["run", "particles", "accelerating field", "error: electrons' energy", "error: wake", "CPU seconds"]
    table("The 2D bubble, against particles alone with a kernel of no width", header, rows(runs))
