"""Convergence studies in the mesh, the order, the time step or the degree."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from femom.arrays import Array
from femom.diagnostics.observer import EVERY_DEGREE, SNAPSHOT_DEGREE, Observer, Places
from femom.errors import InputError, suggestion
from femom.mesh import Mesh
from femom.parallel import on_root
from femom.problem import checks
from femom.problem.constants import in_units
from femom.problem.problem import Problem
from femom.problem.profiles import scalar_field
from femom.problem.settings import Output
from femom.studies.manufactured import known_quantities, manufactured_problem
from femom.studies.study import PARAMETERS, PLOT, TABLE, Study
from femom.studies.transient import Transient
from femom.symbolic.expression import Scalar

if TYPE_CHECKING:
    from femom.simulation import Simulation

Reference = Callable[[Transient, list[str], slice], Array]  # gives values [cell, point, name] at the fine rule


def converge(
    simulation: "Simulation",
    until: float,
    *,
    refine: str = "mesh",
    levels: int = 3,
    exact: Mapping[str, Any] | None = None,
    manufactured: Mapping[str, Any] | None = None,
    output: str | Path | None = None,
    overwrite: bool = False,
) -> Study:
    """Run a simulation from its start at several resolutions, beginning with its own, and compare them at a time.

    Args:
        simulation: The coarsest level. It is not changed.
        until: The time of the comparison (s in SI).
        refine: `"mesh"`, `"order"`, `"step"` or `"degree"`.
        levels: How many resolutions to compare.
        exact: A solution, as profiles in position and time by names such as `"Ex"` and `"electrons.density"`.
        manufactured: Likewise any smooth fields and moments, which femom makes a solution by adding sources. With
            neither, one more and finer run is the reference.
        output: A folder for `convergence.csv` and `convergence.png`.
        overwrite: Whether to replace an earlier study there.
    """
    until, exact, manufactured = in_units(
        (until, exact, manufactured), simulation._study.context.problem.settings.units
    )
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
    for level, (mesh, problem) in enumerate(_variants(simulation._study, refine, levels + (not solution))):
        run = simulation._study.variant(manufactured_problem(problem, solution) if manufactured else problem, mesh)
        known = known_quantities(run.context, solution) if manufactured else solution
        first_step = _set_step(run, until, refine, level, first_step)
        observer = Observer(run.context, EVERY_DEGREE if solution else SNAPSHOT_DEGREE)
        for name in known:
            if name not in observer.names and (refine != "degree" or not level):
                raise InputError(
                    f"converge.exact has the unknown quantity '{name}'. {suggestion(name, observer.names)}"
                )
        record = run.run(until, Output(every=until)).record
        observer.look(run.integrator)
        parameter = {
            "mesh": run.context.domain.mean_cell_measure ** (1 / mesh.dimension) * mesh.length_unit,
            "order": run.context.domain.order,
            "step": until / record["steps"],
            "degree": max([member.degree for member in problem.species], default=0),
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


def _variants(study: Transient, refine: str, count: int) -> Iterator[tuple[Mesh, Problem]]:
    mesh, problem = study.context.domain.mesh, study.context.problem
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
                    replace(member, degree=member.degree + k * member.degree_step()) for member in problem.species
                ),
            )
            for k in range(count)
        ]
        order = problems[-1].order(mesh.dimension)  # the same for all, so that only the degree differs
        problems = [replace(problem, settings=replace(problem.settings, order=order)) for problem in problems]
    problems[-1].order(mesh.dimension)  # refuse an order past the limit before the first run
    for level, each in enumerate(problems):
        mesh = mesh.refined() if refine == "mesh" and level else mesh
        yield mesh, each


def _set_step(run: Transient, until: float, refine: str, level: int, first: float) -> float:
    """Shrink the step so that its error falls as fast as the one under study. Gives the first level's step."""
    integrator = run.integrator
    end = until / run.context.scales.time
    if not level:
        integrator.start(end)
        first = end / math.ceil(end / min(integrator.fixed_step or integrator.limits().automatic, end / 4) * (1 - 1e-9))
    halvings = {
        "mesh": max((run.context.domain.order + 1) / integrator.scheme.order, 1),
        "order": 0.75,
        "step": 1,
        "degree": 0,
    }[refine]
    integrator.largest_step = first / 2 ** (level * halvings)
    integrator.fixed_step = (
        integrator.largest_step if refine == "step" or (integrator.fixed_step and not level) else None
    )
    return first


def _formulas(solution: dict[str, Scalar]) -> Reference:
    def values(run: Transient, names: list[str], cells: slice) -> Array:
        domain, formulas = run.context.domain, run.context.scales.to_solver([solution[name] for name in names])
        return domain.evaluate(formulas, domain.reference.fine_rule.points, cells, run.integrator.clock.time)

    return values


def _other_run(other: Transient, observer: Observer) -> Reference:
    def values(run: Transient, names: list[str], cells: slice) -> Array:
        domain, columns = run.context.domain, [observer.names.index(name) for name in names]
        points = domain.reference.fine_rule.points
        if other.context.domain.mesh is domain.mesh:
            return observer.in_cells(points, cells)[..., columns]
        own = domain.positions(points, cells) * domain.mesh.length_unit
        shares = domain.comm.allgather(own.reshape(-1, domain.dimension))
        start = sum(map(len, shares[: domain.comm.rank]))
        found = observer.at(Places(other.context, np.concatenate(shares)))[start:, columns]
        return found[: len(own) * len(points)].reshape(*own.shape[:2], len(names))

    return values


def _errors(run: Transient, observer: Observer, names: list[str], reference: Reference) -> Array:
    domain = run.context.domain
    rule, columns, squares = domain.reference.fine_rule, [observer.names.index(name) for name in names], 0
    chunks = list(domain.chunks(len(rule.points)))
    for k in range(int(domain.maximum(len(chunks)))):  # the reference may be collective
        cells = chunks[k] if k < len(chunks) else slice(0, 0)
        difference = observer.in_cells(rule.points, cells)[..., columns] - reference(run, names, cells)
        squares = squares + np.einsum("cp,cpn->n", domain.weights(rule, cells), difference**2)
    return np.sqrt(domain.total(squares) / domain.volume)
