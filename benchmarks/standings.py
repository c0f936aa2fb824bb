"""Reading a race: the time that each side needs for a stated error, and their ratio."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise


@dataclass(frozen=True)
class Run:
    """A series is one choice of method, whose runs differ only in their resolution. A run that failed has no error."""

    series: str
    resolution: str
    error: float | None
    loop: float | None = None  # seconds
    process: float | None = None
    share: float = 1.0  # of a core, which the run was given

    def __post_init__(self) -> None:
        if self.error is not None and not (self.loop and self.loop > 0):
            raise ValueError(f"the run '{self.series}, {self.resolution}' has no time for its loop")

    def reaches(self, error: float) -> bool:
        return self.error is not None and self.error <= error


def fastest_run(runs: Sequence[Run], error: float) -> Run | None:
    """The fastest run that was at least so accurate, if any was."""
    return min((run for run in runs if run.reaches(error)), key=lambda run: run.loop, default=None)


def interpolated(runs: Sequence[Run], error: float) -> Run | None:
    """Like `fastest_run`, but a series may also stop between two of its runs, so that coarse rungs cost it nothing."""
    between = []
    for coarse, fine in pairwise(runs):
        if coarse.series == fine.series and fine.reaches(error) and error < (coarse.error or math.nan) < math.inf:
            part = math.log(coarse.error / error) / math.log(coarse.error / fine.error)
            loop, process = (
                getattr(coarse, name) ** (1 - part) * getattr(fine, name) ** part for name in ("loop", "process")
            )
            resolution = f"{coarse.resolution} to {fine.resolution}"
            between.append(replace(fine, resolution=resolution, error=error, loop=loop, process=process))
    return fastest_run([*runs, *between], error)


def verdict(own: float | None, peer: float | None) -> str:
    """How femom's seconds compare with a peer's. A side that missed the accuracy has none."""
    if own is None or peer is None:
        return "no ratio"
    ratio = max(own, peer) / min(own, peer)
    return f"{ratio:.{int(ratio < 10)}f} times {'faster' if own < peer else 'slower'}"
