"""The time loop: it steps from one output time to the next, shows progress, and stops cleanly on a signal."""

import math
import signal
import sys
import threading
import time as wall_clock
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from tqdm import tqdm

from femom.errors import Breakdown, InputError, Interrupted
from femom.timestepping.integrator import Evolution
from femom.problem.settings import Output
from femom.callbacks.diagnostics import Diagnostics
from femom.results.folder import Folder
from femom.results.results import Results, load_results

DEFAULT_ROWS = 100
MAX_OUTPUTS = {"every": 10_000_000, "snapshots_every": 100_000, "checkpoint_every": 1_000_000}


def _next_multiple(time: float, interval: float | None) -> float:
    if interval is None:
        return math.inf
    return float(f"{(math.floor(time / interval + 1e-7) + 1) * interval:.15g}")  # 3 × 0.1 should read 0.3


@contextmanager
def _noting_signals(received: list[int]) -> Iterator[None]:
    handled = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda number, frame: received.append(number)) for number in handled}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


class Run:
    """Times here are in the user's units."""

    def __init__(self, evolution: Evolution, end: float, output: Output, folder: Folder | None) -> None:
        self._evolution, self._end, self._folder = evolution, end, folder
        self._unit = evolution.context.scales.time
        self._intervals = {key: getattr(output, key) for key in MAX_OUTPUTS}
        self._intervals["every"] = output.every or end / DEFAULT_ROWS
        for key, interval in self._intervals.items():
            if interval and end / interval > MAX_OUTPUTS[key]:
                raise InputError(
                    f"output.{key} = {interval:g} would write {end / interval:.3g} times, and the limit "
                    f"is {MAX_OUTPUTS[key]:,}. Raise it."
                )
        self._diagnostics = Diagnostics(evolution, output.probes)
        self._rows: list[list[float]] = []  # only for a run without a folder
        self._signals: list[int] = []
        self._loop_seconds = 0.0
        self.record: dict[str, Any] = {}

    @property
    def time(self) -> float:
        return float(f"{self._evolution.clock.time * self._unit:.15g}")

    def begin(self, continuing: bool, overwrite: bool) -> None:
        row = self._diagnostics.row(self.time)
        self._header = list(row)
        if self._folder and continuing:
            self._folder.cut_back(self._header, self.time)
        elif self._folder:
            self._folder.begin(self._header, overwrite)
        self._finish("running")
        if not (self._folder and continuing):
            self._write_row(row)
            if self._folder:
                self._folder.write_snapshot(self.time)

    def _write_row(self, row: dict[str, float]) -> None:
        if self._folder:
            self._folder.write_row(row)
        else:
            self._rows.append(list(row.values()))

    def _finish(self, status: str, message: str = "") -> None:
        self.record |= {
            "status": status,
            "message": message,
            "time": self.time,
            "steps": self._evolution.clock.steps,
            "stepping_seconds": self._loop_seconds,
        }
        if self._folder:
            self._folder.write_record(self.record)

    def results(self) -> Results:
        if self._folder:
            results = load_results(self._folder.path)
            self._evolution.context.comm.barrier()  # a next run must not change the folder under a slow reader
            return results
        return Results(dict(zip(self._header, np.array(self._rows).T)), self.record)

    def to_the_end(self, progress: bool) -> None:
        bar = tqdm(
            total=self._end,
            initial=self.time,
            disable=not progress or self._evolution.context.comm.rank > 0,
            mininterval=0.2 if sys.stderr.isatty() else 2,
            dynamic_ncols=sys.stderr.isatty(),
            bar_format="{percentage:3.0f}%|{bar:30}| t = {n:.4g} of {total:.4g} [{elapsed} gone, {remaining} left]",
        )
        with bar, _noting_signals(self._signals):
            try:
                while self.time < self._end * (1 - 1e-14):
                    self._to_next_output(bar)
            except (Breakdown, Interrupted) as stop:
                self._finish("interrupted" if isinstance(stop, Interrupted) else "broke down", str(stop))
                raise
        self._finish("finished")

    def _to_next_output(self, bar: Any) -> None:
        evolution, folder = self._evolution, self._folder
        times = {key: min(_next_multiple(self.time, interval), self._end) for key, interval in self._intervals.items()}
        slack = 1e-7 * min(interval for interval in self._intervals.values() if interval)
        due = [key for key, time in times.items() if time <= min(times.values()) + slack]
        stop = self._end if times[due[0]] >= self._end - slack else times[due[0]]
        while evolution.clock.time < stop / self._unit:
            self._stop_if_signalled()
            start = wall_clock.perf_counter()
            evolution.step(stop / self._unit)
            self._loop_seconds += wall_clock.perf_counter() - start
            bar.update(min(evolution.clock.time * self._unit, self._end) - bar.n)
        evolution.check()
        if "every" in due or stop == self._end:
            self._write_row(self._diagnostics.row(stop))
        if folder and ("snapshots_every" in due or stop == self._end):
            folder.write_snapshot(stop)
        if folder and ("checkpoint_every" in due or stop == self._end):
            folder.write_checkpoint()

    def _stop_if_signalled(self) -> None:
        number = max(self._signals, default=0)
        if self._evolution.context.comm.size > 1:
            number = int(self._evolution.context.domain.maxima([number])[0])
        if number:
            advice = ""
            if self._folder:
                self._folder.write_checkpoint()
                advice = f" A checkpoint is in {self._folder.path}: go on with --resume."
            raise Interrupted(f"stopped by {signal.Signals(number).name} at t = {self.time:.6g}.{advice}", number)
