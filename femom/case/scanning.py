"""Solving a case for many values of its keys, in one process or spread over the ranks."""

import dataclasses
import gc
import importlib
import signal
import time
import traceback
import warnings
from collections.abc import Iterable, Mapping
from copy import deepcopy
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from femom.case import text
from femom.case.case import Case
from femom.case.variations import Variations
from femom.errors import Breakdown, FemomWarning, InputError, Interrupted
from femom.parallel import in_group, on_root, warn
from femom.problem import checks
from femom.progress import progress_bar
from femom.results.folder import Folder
from femom.results.scan import STUDIES, Scan
from femom.results.scan_folder import Outcome, ScanFolder
from femom.results.scan_status import BROKE_DOWN, FAILED, FINISHED, INTERRUPTED, RUNNING, WAITING
from femom.signals import noting_signals

WRITING_INTERVAL = 1.0  # seconds between two versions of the table


def _study_for(case: Case, asked: str | None, keys: list[str]) -> str:
    """Unless one is asked for, it is the only study that the case has, or the only one whose table is varied."""
    offered = ["run"] * (case._end is not None) + list(case._linear)
    if asked is not None or not offered:
        study = checks.choice(asked or "run", "the study", STUDIES)
        if study not in offered:
            missing = "`end = ...` under [time]" if study == "run" else f"`frequency = ...` under [{study}]"
            raise InputError(f"the case has no {study} to scan. Add {missing}.")
        return study
    tables = {key.partition(".")[0].lower() for key in keys}
    varied = [study for study in offered if ("time" if study == "run" else study) in tables]
    if len(chosen := varied or offered) > 1:
        raise InputError(f"the case can be scanned in several ways. Choose one with --study {' or '.join(chosen)}.")
    return chosen[0]


@cache  # Firedrake's caches keep a communicator in use, so it cannot be freed
def _group(count: int) -> tuple[int, Any]:
    """Split the ranks evenly into groups. Return the number and the communicator of this rank's."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    number = world.rank * count // world.size
    return number, world if count == 1 else MPI.COMM_SELF if count == world.size else world.Split(number)


class _Scanner:
    """The work of one group of ranks. Methods are collective in that group."""

    def __init__(self, variations: Variations, folder: ScanFolder, comm: Any) -> None:
        self._variations, self._folder, self._comm, self._study = variations, folder, comm, folder.record["study"]

    def _solve(self, number: int) -> None:
        case = dataclasses.replace(self._variations.case(self._folder.values(number)), _comm=self._comm)
        path, resume = self._folder.path_of(number), on_root(self._comm, partial(self._folder.can_resume, number))
        if self._study == "modes":
            case.modes(path, overwrite=True)
        else:
            getattr(case, self._study)(path, resume=resume, overwrite=not resume, progress=False)

    def _status(self, number: int) -> tuple[str, str]:
        try:
            self._solve(number)
        except Interrupted:
            return INTERRUPTED, ""
        except Breakdown as error:
            return BROKE_DOWN, str(error)
        except InputError as error:
            return FAILED, str(error)
        except MemoryError:
            return FAILED, "out of memory. Use fewer cells or particles, or more ranks for each case."
        except OSError:  # such as a full disk, which the next case would meet too
            raise
        except Exception:
            if self._comm.size > 1:  # the other ranks may not have met it, and would wait
                raise
            return FAILED, traceback.format_exc() + "This is a fault in femom itself."
        return FINISHED, ""

    def outcome(self, number: int) -> Outcome:
        """Solve a case, and record how it ended."""
        from petsc4py import PETSc

        with in_group(self._comm), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FemomWarning)
            status, message = self._status(number)
        gc.collect()  # a simulation refers to itself, so nothing else would free its arrays in time
        PETSc.garbage_cleanup(self._comm)
        messages = list(dict.fromkeys(str(warning.message) for warning in caught if warning.category is FemomWarning))
        return on_root(self._comm, partial(self._folder.finish_case, number, status, message, messages))


def _solve_all(variations: Variations, folder: ScanFolder, ranks_per_case: int, progress: bool) -> tuple[Scan, int]:
    """Return the table, and the number of the signal that has asked for a stop, or 0. Collective."""
    from mpi4py import MPI

    world, left = MPI.COMM_WORLD, folder.unsolved()
    count = max(min(len(left), world.size // ranks_per_case), 1)
    group, comm = _group(count)
    scanner, own, written = _Scanner(variations, folder, comm), dict[int, Outcome](), time.monotonic()
    bar = progress_bar(progress and world.rank == 0, total=len(left), unit=" cases")
    with bar, noting_signals() as received:
        for number in left[group::count]:
            if any(comm.allgather(received)):
                break
            own[number] = scanner.outcome(number)
            if world.rank == 0 and time.monotonic() > written + WRITING_INTERVAL:
                folder.write(own, RUNNING)
                bar.update(len(left) - len(folder.unsolved()) - bar.n)
                written = time.monotonic()
        outcomes = {number: outcome for part in world.allgather(own) for number, outcome in part.items()}
        ended = sum(outcome["status"] != INTERRUPTED for outcome in outcomes.values())
        bar.update(ended - bar.n)
        found = on_root(world, partial(folder.write, outcomes, FINISHED if ended == len(left) else INTERRUPTED))
    return found, max(world.allgather(max(received, default=0)))


def _report(found: Scan) -> None:
    """Give each distinct warning once, and the message of each case that did not finish."""
    cases: dict[str, list[int]] = {}
    for number, entry in enumerate(found.record["cases"]):
        for message in entry.get("warnings", []):
            cases.setdefault(message, []).append(number)
    for message, numbers in cases.items():
        warn(f"with {found.label(numbers[0])}{f' and in {len(numbers) - 1} more' * (len(numbers) > 1)}: {message}")
    for number, entry in enumerate(found.record["cases"]):
        if entry["status"] in (FAILED, BROKE_DOWN):
            warn(f"the case {found.label(number)} {entry['status']}: {entry['message']}")


def scan(
    case: Case | str | Path,
    vary: Mapping[str, Any],
    output: str | Path,
    *,
    study: str | None = None,
    overrides: Iterable[str] = (),
    ranks_per_case: int = 1,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Scan:
    """Solve a case for every combination of some values. Under MPI all ranks make this call, and share the cases.

    A case that fails gets a warning and a `status` in the table, and the others go on.

    Args:
        case: A case file, or what `load_case` has returned.
        vary: The values of each key, as in `{"constants.n": [0.5, 2, 3]}`. A range is `{"from": 1, "to": 2,
            "count": 11}`, with `"log": True` for equal ratios.
        output: The folder for `scan.csv`, and for a folder with each case's results.
        study: `"run"`, `"response"` or `"modes"`. It is needed only if the case has several.
        overrides: Assignments such as `"time.end=5"`, for all cases.
        ranks_per_case: The fewest ranks that solve a case together. With fewer cases than ranks, each gets more.
        resume: Whether to solve only the cases that the folder lacks, and those that failed. New values are added.
        overwrite: Whether to replace the folder's scan.
        progress: Whether to show a progress bar.

    Raises:
        InputError: If no case is valid, before anything is written.
        Interrupted: On Ctrl-C, SIGTERM or SIGUSR1. What has been solved is kept.
    """
    if resume and overwrite:
        raise InputError("a scan cannot both resume and overwrite. Choose one.")
    path = case._path if isinstance(case, Case) else Path(case)
    document = deepcopy(case._source) if isinstance(case, Case) else text.read(path)
    for assignment in overrides:
        text.override(document, assignment)
    variations = Variations(document, path, vary)
    study = _study_for(variations.first_valid_case(), study, variations.keys)
    importlib.import_module("femom.simulation")
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    ranks_per_case = checks.whole_number(ranks_per_case, "the number of ranks for each case", 1, world.size)
    folder = ScanFolder(Path(output))
    with Folder(folder.path, world).create().locked():
        plan = study, variations.document, variations.keys, variations.combinations
        folder.record = on_root(world, partial(folder.begin, *plan, resume, overwrite))
        gc.freeze()  # so that the collection after each case need not search all of Firedrake
        try:
            found, stop = _solve_all(variations, folder, ranks_per_case, progress)
        finally:
            gc.unfreeze()
    world.barrier()
    if found.record["status"] == INTERRUPTED:
        solved = len(found) - np.isin(found["status"], (WAITING, INTERRUPTED)).sum()
        raise Interrupted(
            f"stopped by {signal.Signals(stop).name} after {solved} of {len(found)} cases. They are in {output}: go on "
            "with --resume.",
            stop,
        )
    _report(found)
    return found
