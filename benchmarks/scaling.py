"""Two ranks against one, ten times the unknowns, memory, and a model of many ranks."""

import math
import time
from typing import Any

import numpy as np

from benchmarks.harness import (
    CYCLE,
    TETRAHEDRA,
    TRIANGLES,
    device,
    fastest,
    isolated,
    mass_solver,
    peak_bytes,
    plasma,
    stepping,
    table,
    timed,
)
from benchmarks.kernels import NAMES

ROUNDS = 12
SIZES = (("flow", 2, 4, (45, 142)), ("flow", 3, 3, (8, 17)), ("device", 2, 3, (56, 176)), ("device", 3, 2, (8, 20)))
PROBLEMS = {"flow": plasma, "device": device}
LATENCY, BANDWIDTH = 2e-6, 1e9  # assumed for the model: seconds per message, and bytes per second for one rank


def step_cost(dimension: int, cells: int, order: int, smaller: int | None = None, name: str = "flow") -> dict[str, Any]:
    """With `smaller`, a run on so many cells takes turns with this one, once this one's memory is known."""
    import femom.simulation  # noqa: F401  (so that the libraries' own memory is known)

    libraries = peak_bytes()
    simulation = PROBLEMS[name](dimension, cells, order)
    advance, solver = stepping(simulation, CYCLE, warm_up=CYCLE), mass_solver(simulation)
    result = {"unknowns": simulation.unknowns, "peak": peak_bytes(), "libraries": libraries}
    before = solver.iterations, solver.solves
    if smaller:
        other = stepping(PROBLEMS[name](dimension, smaller, order), 3 * CYCLE, warm_up=CYCLE)
        result["ratio"] = 3 * np.median([timed(advance) / timed(other) for _ in range(3)])
    else:
        result["step"] = fastest(advance, rounds=3)[0] / CYCLE
    return {**result, "iterations": (solver.iterations - before[0]) / max(solver.solves - before[1], 1)}


def one_and_two_ranks(dimension: int, cells: int, order: int) -> list[list[float]]:
    """Seconds a step, round after round: on one rank while the other sleeps, shared by both, and on each apart."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    alone, shared = (
        stepping(plasma(dimension, cells, order, comm=comm), CYCLE, warm_up=CYCLE) for comm in (MPI.COMM_SELF, world)
    )
    rounds = []
    for turn in range(ROUNDS):
        seconds = timed(alone) if world.rank == turn % 2 else 0.0
        meeting = world.Ibarrier()
        while not meeting.Test():
            time.sleep(0.005)
        rounds.append([world.allreduce(seconds), timed(shared), max(world.allgather(timed(alone)))])
    return (np.array(rounds) / CYCLE).tolist()


def report_ranks() -> None:
    rows = []
    for case in (TRIANGLES, TETRAHEDRA):
        one, two, apart = 1e3 * np.transpose(isolated(one_and_two_ranks, *case, ranks=2))
        quartiles = (np.percentile(ratios, [50, 25, 75]) for ratios in (one / two / 2, one / apart))
        rows.append(
            [NAMES[case], np.median(one), np.median(two), *("{:.0%} ({:.0%} to {:.0%})".format(*q) for q in quartiles)]
        )
    table(
        f"Two ranks, at about 1e6 unknowns: medians of {ROUNDS} rounds (and quartiles)",
        ["case", "ms a step, one rank", "two ranks", "efficiency", "that of two runs that never talk"],
        rows,
    )


def report_size() -> None:
    rows = []
    for name, dimension, order, (few, many) in SIZES:
        small = isolated(step_cost, dimension, few, order, None, name)
        large = isolated(step_cost, dimension, many, order, few, name)
        growth = large["unknowns"] / small["unknowns"]
        rows.append(
            [
                f"{name}, {dimension}D",
                f"{small['unknowns']} to {large['unknowns']}",
                large["ratio"] * 10 / growth,
                (large["peak"] - large["libraries"]) / (small["peak"] - small["libraries"]) * 10 / growth,
                large["peak"] / large["unknowns"],
                f"{small['iterations']:.1f} to {large['iterations']:.1f}",
            ]
        )
    table(
        "Ten times the unknowns",
        [
            "problem",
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
    simulation = plasma(3, cells, 3)
    context, solver = simulation._study.context, mass_solver(simulation)
    stepping(simulation, 0, warm_up=CYCLE)
    before = solver.iterations
    stepping(simulation, CYCLE)()
    surface = context.domain.cell_count ** (2 / 3)
    ghosts = [
        context.domain.halo.ghost_size,
        context.field.electric.space.halo.ghost_size,
        context.field.magnetic.space.halo.ghost_size,
    ]
    return {
        "ghosts": context.domain.maxima(np.divide(ghosts, surface)),
        "iterations": (solver.iterations - before) / 4 / CYCLE,
        "imbalance": context.domain.maximum(context.domain.cell_count)
        * context.domain.comm.size
        / simulation.mesh.cell_count,
    }


def report_model() -> None:
    measured, cost = isolated(halos, 8, ranks=8), isolated(step_cost, *TETRAHEDRA)
    per_unknown, unknowns_per_cell = cost["step"] / 4 / cost["unknowns"], cost["unknowns"] / (6 * TETRAHEDRA[1] ** 3)
    (cells, electric, magnetic), iterations, rows = measured["ghosts"], measured["iterations"], []
    for total in (1e8, 1e9):
        rows.append([f"{total:.0e}"])
        for ranks in (8, 64, 1000):
            # Each iteration has two operators, each with a halo both ways, and three reductions. None counts as hidden.
            exchanges, reductions = 4 * iterations + 12, 3 * iterations + 4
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
