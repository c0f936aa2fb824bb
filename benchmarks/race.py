"""Races against WarpX and Gkeyll: sweep both sides, plot error against time, and read ratios at stated errors."""

import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

import femom
from benchmarks.courses import CASES, RACES, Race
from benchmarks.harness import Failed, Timing, launched, table
from benchmarks.standings import Run, fastest_run, interpolated, verdict

Attempt = Callable[[], tuple[np.ndarray, Timing]]
REPEATS, PATIENCE = 3, 3.0  # either side repeats a run so often, or until it has taken so many seconds
BUSY = 0.9  # of a core; with less, times are not to be trusted


def own_answer(race: Race, path: Path, assignments: Sequence[str]) -> tuple[np.ndarray, Timing]:
    case, frames = femom.load_case(path, assignments), []
    every, watch = case.end / race.frames, lambda simulation: frames.append(race.own_frame(simulation))
    with warnings.catch_warnings(action="ignore", category=femom.FemomWarning):  # coarse runs are meant
        case.simulation().run(1e-3 * every, every=every, progress=False)  # compiles the kernels
        (simulation := case.simulation()).describe()  # finds the first step, which belongs to the set-up
        used, start = time.process_time(), time.perf_counter()
        try:
            record = simulation.run(case.end, every=every, callbacks=[watch], progress=False).record
        except femom.Breakdown as error:
            raise Failed(str(error)) from error
    share = (time.process_time() - used) / (time.perf_counter() - start)
    return np.array(frames[-race.frames :]), Timing(record["stepping_seconds"], None, share)


def own_process(path: Path, assignments: Sequence[str], every: float, *flags: str) -> float:
    """The seconds of `femom run`, with warm caches."""
    settings = [f"--set={each}" for each in (*assignments, f"output.every={every!r}")]
    seconds: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "femom", "run", path, "--output", folder, "--overwrite", *settings, *flags]
        while len(seconds) < REPEATS and sum(seconds) < 2 * PATIENCE:
            seconds.append(launched(command, CASES.parent.parent)[1])
    return min(seconds)


def sweep(race: Race, side: str, attempts: dict[str, dict[str, Attempt]]) -> dict[str, list[Run]]:
    """Make each run of each series, and judge it by each measure."""
    runs: dict[str, list[Run]] = {name: [] for name in race.measures}
    for series, ladder in attempts.items():
        answers, times = [], []
        for resolution, attempt in ladder.items():
            timings: list[Timing] = []
            try:
                while len(timings) < REPEATS and sum(each.loop for each in timings) < PATIENCE:
                    answer, timing = attempt()
                    timings.append(timing)
                best, outcome = min(timings), f"{min(timings).loop:.3g} s"
            except Failed as failure:
                answer, best, outcome = None, (), str(failure)
            print(f"{race.title}: {side}, {series}, {resolution}: {outcome}", file=sys.stderr, flush=True)
            answers.append(answer)
            times.append(best)
        for resolution, answer, finer, best in zip(ladder, answers, [*answers[1:], None], times):
            for name, measure in race.measures.items():
                runs[name].append(Run(series, resolution, None if answer is None else measure(answer, finer), *best))
    return runs


def _resolution(arguments: tuple) -> str:
    cells = " × ".join(str(each) for each in arguments if isinstance(each, int))
    return cells + "".join(f" with a step of {each}" for each in arguments if isinstance(each, float))


def hold(name: str, race: Race, rival: str, executable: Path) -> dict[str, Any]:
    """Return all figures of a race."""
    path = CASES / f"{name}.toml"
    own_attempts = {
        series: {label: partial(own_answer, race, path, assignments) for label, assignments in ladder.items()}
        for series, ladder in race.own_runs.items()
    }
    peer_attempts = {
        series: {_resolution(each): partial(race.peer_answer, executable, series, *each) for each in ladder}
        for series, ladder in race.peer_runs.items()
    }
    own, peer = sweep(race, "femom", own_attempts), sweep(race, rival, peer_attempts)

    @cache
    def whole(series: str, resolution: str) -> dict[str, Any]:
        assignments = race.own_runs[series][resolution]
        timed = partial(own_process, path, assignments, femom.load_case(path).end / race.frames)
        return {"assignments": assignments, "process": timed("--no-plot"), "with_picture": timed()}

    def reading(measure: str, error: float, peers: Sequence[Run]) -> dict[str, Any]:
        mine, theirs = fastest_run(own[measure], error), interpolated(peers, error)
        return {
            "error": error,
            "femom": mine and asdict(mine) | whole(mine.series, mine.resolution),
            "peer": theirs and asdict(theirs),
        }

    measures = {}
    for measure in race.measures:
        by_default = [run for run in peer[measure] if run.series == next(iter(race.peer_runs))]
        readings = []
        for error in race.errors or [run.error for run in by_default if run.error][-1:]:
            default, best = reading(measure, error, by_default), reading(measure, error, peer[measure])
            readings += [default] if best == default else [default, best]
        runs = {"femom": list(map(asdict, own[measure])), rival: list(map(asdict, peer[measure]))}
        measures[measure] = {"runs": runs, "readings": readings}
    return {"title": race.title, "peer": rival, "note": race.note, "measures": measures}


def rows(figures: dict[str, Any]) -> list[list[str]]:
    def entry(run: dict[str, Any]) -> str:
        if not run:
            return "did not reach it"
        return f"{run['series']}, {run['resolution']}: {run['loop']:.3g} s, {run['process']:.3g} s"

    found = []
    for measure, result in figures["measures"].items():
        for reading in result["readings"]:
            own, peer = reading["femom"] or {}, reading["peer"] or {}
            found.append(
                [
                    figures["title"],
                    f"{measure}: {reading['error']:.2g}",
                    entry(own),
                    f"{figures['peer']}, {entry(peer)}",
                    verdict(own.get("loop"), peer.get("loop")),
                    *(verdict(own.get(key), peer.get("process")) for key in ("process", "with_picture")),
                ]
            )
    return found


def draw(races: Sequence[dict[str, Any]], path: Path) -> None:
    heats = [(each["title"], *item) for each in races for item in each["measures"].items()]
    columns = min(len(heats), 3)
    lines = -(-len(heats) // columns)
    figure = Figure(figsize=(4.4 * columns, 4.0 * lines), layout="constrained")
    for k, (title, measure, result) in enumerate(heats):
        axes = figure.add_subplot(lines, columns, k + 1, title=title, xlabel="seconds in the time loop", ylabel=measure)
        for colour, (side, runs) in zip(("C0", "C3"), result["runs"].items()):
            for style, series in zip(3 * ("o-", "s--", "^:", "d-."), dict.fromkeys(run["series"] for run in runs)):
                points = [(run["loop"], run["error"]) for run in runs if run["series"] == series and run["error"]]
                axes.loglog(
                    *np.reshape(points, (-1, 2)).T, style, color=colour, markersize=4, label=f"{side}, {series}"
                )
        for error in {each["error"] for each in result["readings"]}:
            axes.axhline(error, color="0.5", linewidth=0.8)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.legend(fontsize="x-small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False)
    figure.savefig(path, dpi=100)


def report(names: Sequence[str], executables: dict[str, Path], folder: Path) -> None:
    races = []
    for name in names:
        peer, make = RACES[name]
        if peer not in executables:
            print(f"\nThe race '{name}' is skipped: give {peer}'s executable with --{peer.lower()}.")
            continue
        folder.mkdir(parents=True, exist_ok=True)
        races.append(hold(name, make(folder), peer, executables[peer]))
        (folder / f"{name}.json").write_text(json.dumps(races[-1], indent=1, ensure_ascii=False), encoding="utf-8")
    if not races:
        return
    table(
        "Races on one core, with each side's time loop and whole process",
        ["problem", "error", "femom", "peer", "femom's loop", "its process", "with its picture"],
        [row for each in races for row in rows(each)],
    )
    draw(races, folder / "races.png")
    results = [result for each in races for result in each["measures"].values()]
    runs = [run for result in results for side in result["runs"].values() for run in side]
    notes = [each["note"] for each in races if each["note"]]
    if (share := min((run["share"] for run in runs if (run["loop"] or 0) > 0.1), default=1)) < BUSY:
        notes.append(f"The machine was busy: a run had only {share:.0%} of a core.")
    print("", *notes, f"All figures, and the plot of error against time, are in {folder}.", sep="\n")
