"""Running Gkeyll's moment app, through the executable that `gkeyll.c` becomes, and reading its cell means."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.harness import Failed, Timing, launched

WALLS = ("periodic", "conductor", "magnetic")
LIMITERS = {"no limiter": 1, "superbee": 3, "MC": 5}
PAIRS = np.triu_indices(3)


@dataclass(frozen=True)
class Problem:
    """Ten-moment fluids. `initial(x, y)` gives the `moments` of each species, then E and B if they are charged."""

    lengths: Sequence[float]
    walls: Sequence[tuple[str, str]]
    charges: Sequence[float]
    masses: Sequence[float]
    initial: Callable[..., list]
    end: float
    k0: float = 0.0
    frames: int = 1

    def means(self, cells: Sequence[int]) -> np.ndarray:
        """The initial state as [x, y, component], by Gauss's rule of two points."""
        nodes = [
            ((np.arange(count)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5) * length / count).ravel()
            for count, length in zip([*cells, 1], [*self.lengths, 1][:2])
        ]
        x, y = np.meshgrid(*nodes, indexing="ij")
        return np.stack(
            [(each + 0 * x).reshape(cells[0], 2, -1, 2).mean(axis=(1, 3)) for each in self.initial(x, y)], axis=-1
        )


def moments(mass: float, density: np.ndarray, velocity: Sequence, temperature: np.ndarray | float) -> list:
    rho = mass * density
    second = [rho * velocity[j] * velocity[k] + density * temperature * (j == k) for j, k in zip(*PAIRS)]
    return [rho, *(rho * each for each in velocity), *second]


def run(
    executable: Path, problem: Problem, cells: Sequence[int], limiter: str, courant: float
) -> tuple[np.ndarray, Timing]:
    """Return the cell means as [frame, x, y, component]."""

    def pair(values: Sequence, filler: object) -> list:
        return [*values, filler][:2]

    has_field = any(problem.charges)
    state = np.pad(problem.means(cells), [(0, 0), (0, 0), (0, 2 * has_field)])
    header = [
        len(cells),
        *pair(cells, 1),
        *pair(problem.lengths, 1),
        *(WALLS.index(wall) for axis in pair(problem.walls, WALLS[:2]) for wall in axis),
        len(problem.masses),
        *pair(problem.charges, 0),
        *pair(problem.masses, 0),
        *(problem.k0, has_field, problem.end, problem.frames, LIMITERS[limiter], courant),
    ]
    output, process, share = launched([executable], given=np.concatenate([header, state.ravel()]).tobytes())
    if len(output) != problem.frames * state.nbytes + 8:
        raise RuntimeError(f"{executable} gave no states and loop time. Build it from benchmarks/gkeyll.c.")
    numbers = np.frombuffer(output)
    if not np.isfinite(numbers).all():
        raise Failed("Gkeyll's result is not finite")
    return numbers[:-1].reshape(-1, *state.shape), Timing(numbers[-1], process, share)
