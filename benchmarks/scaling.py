"""Two ranks against one, ten times the unknowns, memory, and a model of many ranks."""

import math
from typing import Any

import numpy as np

from benchmarks.harness import fastest, isolated, peak_bytes, plasma, stepping, table
from benchmarks.kernels import NAMES, TETRAHEDRA, TRIANGLES

LATENCY, BANDWIDTH = 2e-6, 1e9  # assumed for the model: seconds per message, and bytes per second for one rank


def step_cost(dimension: int, cells: int, order: int, settings: dict[str, Any]) -> dict[str, Any]:
    import femom.simulation  # noqa: F401  (so that the libraries' own memory is known)

    libraries = peak_bytes()
    simulation = plasma(dimension, cells, order, **settings)
    advance, solver = stepping(simulation, 6, warm_up=1), simulation._system.fields.mass.solver
    seconds = fastest(advance, rounds=2 if simulation.unknowns > 3e6 else 5)[0] / 6
    before = solver.iterations
    advance()
    return {
        "unknowns": simulation.unknowns,
        "step": seconds,
        "peak": peak_bytes(),
        "libraries": libraries,
        "iterations": (solver.iterations - before) / 24,
        "direct": solver.direct,
    }


def alone_on_each_core(dimension: int, cells: int, order: int) -> float:
    """The step of a whole run, while every rank does one of its own."""
    from mpi4py import MPI

    advance = stepping(plasma(dimension, cells, order, solver="iterative", comm=MPI.COMM_SELF), 6, warm_up=1)
    MPI.COMM_WORLD.barrier()
    return fastest(advance, rounds=5)[0] / 6


def report_ranks() -> None:
    rows = []
    for case in (TRIANGLES, TETRAHEDRA):
        one, two = (isolated(step_cost, *case, {}, ranks=ranks) for ranks in (1, 2))
        crowded = isolated(alone_on_each_core, *case, ranks=2)
        rows.append(
            [
                NAMES[case],
                1e3 * one["step"],
                1e3 * two["step"],
                f"{one['step'] / two['step'] / 2:.0%}",
                1e3 * crowded,
                f"{crowded / two['step'] / 2:.0%}",
            ]
        )
    table(
        "Two ranks, at about 1e6 unknowns",
        [
            "case",
            "ms a step, one rank",
            "two ranks",
            "efficiency",
            "one rank, other core busy",
            "efficiency against that",
        ],
        rows,
    )


def report_size() -> None:
    rows = []
    for dimension, order, sizes in ((2, 4, (45, 142)), (3, 3, (8, 17))):
        small, large = (isolated(step_cost, dimension, cells, order, {}) for cells in sizes)
        growth = large["unknowns"] / small["unknowns"]
        rows.append(
            [
                f"{dimension}D",
                f"{small['unknowns']} to {large['unknowns']}",
                large["step"] / small["step"] * 10 / growth,
                (large["peak"] - large["libraries"]) / (small["peak"] - small["libraries"]) * 10 / growth,
                large["peak"] / large["unknowns"],
                f"{small['iterations']:.1f} to {large['iterations']:.1f}",
            ]
        )
    table(
        "Ten times the unknowns",
        [
            "mesh",
            "unknowns",
            "time a step",
            "memory beyond the libraries'",
            "peak bytes per unknown, whole process",
            "mass iterations",
        ],
        rows,
    )


def halos(cells: int) -> dict[str, Any]:
    """The most ghosts on any rank, over its cell count to the power 2/3."""
    simulation = plasma(3, cells, 3, solver="iterative")
    context, solver = simulation._system.context, simulation._system.fields.mass.solver
    stepping(simulation, 0, warm_up=6)
    before = solver.iterations
    stepping(simulation, 6)()
    surface = context.domain.cell_count ** (2 / 3)
    ghosts = [
        context.domain.halo.ghost_size,
        context.fields.electric_space.halo.ghost_size,
        context.fields.magnetic_space.halo.ghost_size,
    ]
    return {
        "ghosts": context.domain.maxima(np.divide(ghosts, surface)),
        "iterations": (solver.iterations - before) / 24,
        "imbalance": context.domain.maximum(context.domain.cell_count) * context.comm.size / simulation.mesh.cell_count,
    }


def report_model() -> None:
    measured, cost = isolated(halos, 8, ranks=8), isolated(step_cost, *TETRAHEDRA, {"solver": "iterative"})
    per_unknown, unknowns_per_cell = cost["step"] / 4 / cost["unknowns"], cost["unknowns"] / (6 * TETRAHEDRA[1] ** 3)
    (cells, electric, magnetic), iterations, rows = measured["ghosts"], measured["iterations"], []
    for total in (1e8, 1e9):
        rows.append([f"{total:.0e}"])
        for ranks in (8, 64, 1000):
            # Each iteration has two operators, each with a halo both ways, and two reductions. None is taken as hidden.
            exchanges, reductions = 4 * iterations + 12, 2 * iterations + 4
            doubles = (cells * 260 + electric * (exchanges - 4) + 3 * magnetic) * (
                total / ranks / unknowns_per_cell
            ) ** (2 / 3)
            talk = 8 * doubles / BANDWIDTH + LATENCY * (15 * exchanges + 2 * math.log2(ranks) * reductions)
            work = per_unknown * total / ranks
            rows[-1].append(f"{work / (work * measured['imbalance'] + talk):.0%}")
    table(
        "A model, and not a measurement: parallel efficiency in 3D",
        ["unknowns", "8 ranks", "64 ranks", "1000 ranks"],
        rows,
    )
    print(
        f"\nMeasured on 8 ranks: {cells:.3g} ghost cells and {electric:.3g} ghost unknowns of E "
        f"per (owned cells)^(2/3), imbalance {measured['imbalance']:.3g}, {iterations:.3g} mass iterations "
        f"({cost['iterations']:.3g} on one rank). "
        f"Assumed: {LATENCY * 1e6:g} µs a message, 15 neighbours, {BANDWIDTH / 1e9:g} GB/s a rank."
    )
