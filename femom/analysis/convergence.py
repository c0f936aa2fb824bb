"""Convergence studies in the mesh, the order, the time step or the degree."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from femom.problem import checks
from femom.analysis.manufactured import manufacture
from femom.analysis.study import PARAMETERS, PLOT, TABLE, Study
from femom.errors import InputError, suggestion
from femom.fem.domain import at_positions
from femom.fem.reference import Array
from femom.mesh import Mesh
from femom.problem.problem import Problem
from femom.problem.profiles import scalar_field
from femom.discretization.observer import Observer, Places
from femom.callbacks.snapshots import SNAPSHOT_DEGREE
from femom.parallel import on_root
from femom.simulation import Simulation
from femom.symbolic.expression import Scalar

Reference = Callable[[Simulation, list[str], slice], Array]  # gives values [cell, point, name] at the fine rule


def converge(
    simulation: Simulation,
    until: float,
    *,
    refine: str = "mesh",
    levels: int = 3,
    exact: Mapping[str, Any] | None = None,
    manufactured: Mapping[str, Any] | None = None,
    output: str | Path | None = None,
    overwrite: bool = False,
) -> Study:
    """Run a simulation from its start at `levels` resolutions, beginning with its own, and compare them at a time.

    `refine` is "mesh", "order", "step" or "degree". `exact` or `manufactured` map names such as "Ex" and
    "electrons.density" to functions of position and time. With neither, one more and finer run is the reference.
    """
    until = checks.positive(until, "time.end")
    refine = checks.choice(refine, "converge.refine", PARAMETERS)
    levels = checks.whole_number(levels, "converge.levels", 2, 12)
    if exact is not None and manufactured is not None:
        raise InputError("converge has both an exact and a manufactured solution. Keep one.")
    kind = "manufactured" if manufactured is not None else "exact"
    solution = _flattened(manufactured if manufactured is not None else exact or {}, f"converge.{kind}")
    comm, folder = simulation.mesh.comm, None if output is None else Path(output)
    if folder and not overwrite and on_root(comm, lambda: (folder / TABLE).exists() or (folder / PLOT).exists()):
        raise InputError(f"{folder} already holds a study. Choose another folder, or replace it with --overwrite.")

    runs, rows, first_step = [], [], 0.0
    for level, (mesh, problem) in enumerate(_variants(simulation, refine, levels + (not solution))):
        run, known = manufacture(mesh, problem, solution) if manufactured else (Simulation._of(mesh, problem), solution)
        first_step = _set_step(run, until, refine, level, first_step)
        observer = Observer(run._system, 64 if solution else SNAPSHOT_DEGREE)
        for name in known:
            if name not in observer.names and (refine != "degree" or not level):
                raise InputError(
                    f"converge.exact has the unknown quantity '{name}'. {suggestion(name, observer.names)}"
                )
        record = run.run(until, every=until, progress=False).record
        observer.look(run._evolution.clock.time, run._evolution.state)
        parameter = {
            "mesh": (run._system.context.domain.volume / mesh.cell_count) ** (1 / mesh.dimension) * mesh.length_unit,
            "order": run._system.context.domain.order,
            "step": until / record["steps"],
            "degree": max([each.degree for each in problem.species], default=0),
        }[refine]
        rows.append((parameter, run.unknowns, record["stepping_seconds"]))
        runs.append((run, observer, known))

    if solution:
        names = list(runs[0][2])
        measured = [_errors(run, observer, names, _formulas(known)) for run, observer, known in runs]
    else:
        finest, names = runs.pop(), runs[0][1].names
        measured = [_errors(run, observer, names, _other_run(*finest[:2])) for run, observer, _ in runs]
    errors = {name: column for name, column in zip(names, np.transpose(measured)) if exact or column.any()}
    parameters, unknowns, seconds = zip(*rows[:levels])
    study = Study(
        refine,
        f"{kind} solution" if solution else "finest run",
        np.array(parameters),
        list(unknowns),
        list(seconds),
        errors,
    )
    if folder:
        on_root(comm, lambda: study.write(folder))
    return study


def _flattened(table: Any, label: str) -> dict[str, Scalar]:
    """In a case file, electrons.density is a nested table."""
    result: dict[str, Scalar] = {}
    for key, value in checks.table(table, label).items():
        if isinstance(value, Mapping):
            result |= {f"{key}.{name}": each for name, each in _flattened(value, f"{label}.{key}").items()}
        else:
            result[key] = scalar_field(value, f"{label}.{key}", timed=True)
    return result


def _variants(simulation: Simulation, refine: str, count: int) -> Iterator[tuple[Mesh, Problem]]:
    mesh, problem = simulation.mesh, simulation._problem
    order, problems = problem.order(mesh.dimension), [problem] * count
    if refine == "step" and problem.settings.scheme == "adaptive":
        raise InputError('an adaptive scheme picks its own steps. Use scheme = "rk4" to refine them.')
    if refine == "order":
        problems = [replace(problem, settings=replace(problem.settings, order=order + k)) for k in range(count)]
    if refine == "degree":
        if not problem.species:
            raise InputError("there is no species whose degree could be raised. Refine the mesh, order or step.")
        problems = [
            replace(
                problem,
                species=tuple(
                    replace(each, degree=each.degree + k * (2 if getattr(each, "closure", "") == "warm" else 1))
                    for each in problem.species
                ),
            )
            for k in range(count)
        ]
        order = problems[-1].order(mesh.dimension)  # the same for all, so that only the degree differs
        problems = [replace(each, settings=replace(each.settings, order=order)) for each in problems]
    problems[-1].order(mesh.dimension)  # refuse an order past the limit before the first run
    for level, each in enumerate(problems):
        mesh = mesh.refined() if refine == "mesh" and level else mesh
        yield mesh, each


def _set_step(run: Simulation, until: float, refine: str, level: int, first: float) -> float:
    """Shrink the step so that its error falls as fast as the one under study. Gives the first level's step."""
    evolution = run._evolution
    end = until / run._system.context.scales.time
    if not level:
        evolution.start(end)
        first = end / math.ceil(end / min(evolution.fixed_step or evolution.limits().automatic, end / 4) * (1 - 1e-9))
    halvings = {
        "mesh": max((run._system.context.domain.order + 1) / evolution.scheme.order, 1),
        "order": 0.75,
        "step": 1,
        "degree": 0,
    }[refine]
    evolution.largest_step = first / 2 ** (level * halvings)
    evolution.fixed_step = evolution.largest_step if refine == "step" or (evolution.fixed_step and not level) else None
    return first


def _formulas(solution: dict[str, Scalar]) -> Reference:
    def values(run: Simulation, names: list[str], cells: slice) -> Array:
        context = run._system.context
        positions = context.domain.positions(context.domain.reference.fine_rule.points, cells)
        return at_positions(
            context.scales.inside([solution[name] for name in names]), positions, run._evolution.clock.time
        )

    return values


def _other_run(other: Simulation, observer: Observer) -> Reference:
    def values(run: Simulation, names: list[str], cells: slice) -> Array:
        domain, columns = run._system.context.domain, [observer.names.index(name) for name in names]
        points = domain.reference.fine_rule.points
        if other.mesh is run.mesh:
            return observer.in_cells(points, cells)[..., columns]
        own = domain.positions(points, cells) * run.mesh.length_unit
        shares = domain.comm.allgather(own.reshape(-1, domain.dimension))
        start = sum(map(len, shares[: domain.comm.rank]))
        found = observer.at(Places(other._system, np.concatenate(shares)))[start:, columns]
        return found[: len(own) * len(points)].reshape(*own.shape[:2], len(names))

    return values


def _errors(run: Simulation, observer: Observer, names: list[str], reference: Reference) -> Array:
    domain = run._system.context.domain
    rule, columns, squares = domain.reference.fine_rule, [observer.names.index(name) for name in names], 0
    chunks = list(domain.chunks(len(rule.points)))
    for k in range(int(domain.maximum(len(chunks)))):  # the reference may be collective
        cells = chunks[k] if k < len(chunks) else slice(0, 0)
        difference = observer.in_cells(rule.points, cells)[..., columns] - reference(run, names, cells)
        squares = squares + np.einsum("cp,cpn->n", domain.weights(rule, cells), difference**2)
    return np.sqrt(domain.total(squares) / domain.volume)
