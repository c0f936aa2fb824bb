"""The cost of a particle, against WarpX's and on two ranks, and when its moments pay."""

import math
import time
import tomllib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import femom
from benchmarks import warpx
from benchmarks.harness import evaluation, fastest, isolated, stepping, table

THERMAL = Path(__file__).with_name("cases") / "thermal.toml"
CELLS = 64  # of WarpX, along each side


def cost(count: int, degree: int) -> list[float]:
    """Seconds per particle: for gather, push and deposit with both transfers, and for a whole evaluation."""
    side = round((count / 100) ** 0.5)  # 50 particles to a triangle
    mesh = femom.box_mesh([1.0, 1.0], [side, side], periodic=True, jitter=0.2)
    species = femom.Particles(
        "e", count=count, degree=degree, charge=-1, mass=1, relativistic=True, thermal_speed=0.05, loading="random"
    )
    simulation = femom.Simulation(mesh, [species], order=2)
    integrator, (particles,) = simulation._study.integrator, simulation._study.context.species
    integrator.start(1.0)
    state, rate = integrator.state, np.zeros_like(integrator.state)
    own, step = fastest(lambda: particles._add_rates(0.0, state, rate), lambda: integrator.step(1e6))
    return [own / count, step / 4 / count]


def thermal_plasma(per_side: int, scheme: str, width: float | None) -> tuple[float, float]:
    """The processor's seconds in the time loop for each 1/ωp, and the step. The mesh has WarpX's unknowns."""
    warnings.simplefilter("ignore", femom.FemomWarning)  # of the narrow kernel
    keys = [f"mesh.cells={[CELLS // 2] * 2}", f"time.scheme={scheme}"]
    keys += [f"species.electrons.count={(per_side * CELLS) ** 2}"]
    keys += [f"species.electrons.kernel_width={width * 2 * np.pi / CELLS}"] if width else []
    case = femom.load_case(THERMAL, keys)
    simulation = case.simulation()
    stepping(simulation, 0, warm_up=1)  # builds the solvers
    integrator, start = simulation._study.integrator, time.process_time()
    stop = integrator.clock.time + case.end / integrator.time_unit
    while integrator.clock.time < stop:
        integrator.step(stop)
    return (time.process_time() - start) / case.end, integrator.clock.last_step * integrator.time_unit


def thermal_warpx(executable: Path, per_side: int, series: str) -> tuple[float, float]:
    """The same for WarpX."""
    species, end = tomllib.loads(THERMAL.read_text())["species"]["electrons"], femom.load_case(THERMAL).end
    timing = warpx.thermal_plasma(executable, species, end, CELLS, per_side, series).timing
    return timing.loop * timing.share / end, end / warpx.fewest_steps(CELLS, end)


def report_leapfrog(executable: Path | None) -> None:
    """A row's smoothing is the σ for which a wave sees ωp² times exp(−k²σ²), in WarpX's cells."""
    sides, linear, cubic = np.array([2, 5, 10]), math.sqrt(2 / 12 + 1 / 4), math.sqrt(4 / 12 + 1 / 4)
    runs: dict[tuple[str, float], Any] = {
        ("femom, leapfrog", 1.5): lambda side: isolated(thermal_plasma, side, "leapfrog", None),
        ("femom, leapfrog", cubic): lambda side: isolated(thermal_plasma, side, "leapfrog", cubic),
        ("femom, rk4", 1.5): lambda side: isolated(thermal_plasma, side, "rk4", None),
    }
    if executable:
        runs["WarpX, linear shapes", linear] = lambda side: thermal_warpx(executable, side, "linear")
        runs["WarpX, cubic shapes", cubic] = lambda side: thermal_warpx(executable, side, "cubic")
    found = np.array([[run(side) for run in runs.values()] for side in sides.tolist()])  # [side, run, seconds or step]
    table(
        f"A thermal plasma on {CELLS}² cells: µs for each particle and 1/ωp",
        ["code", "smoothing", "ωp Δt", *(f"{count} a cell" for count in sides**2)],
        [[*name, found[-1, k, 1], *(1e6 * found[:, k, 0] / (CELLS * sides) ** 2)] for k, name in enumerate(runs)],
    )


def bunch(dimension: int, degree: int, scheme: str) -> list[float]:
    """Seconds a step for particles that are all on one rank, without loans and with them."""
    # The box is so long that the bunch is clear of its ends, and of where the ranks meet.
    cells, periodic = [32, 4] if dimension == 2 else [16, 2, 2], [False, True, True][:dimension]
    mesh = femom.box_mesh([8.0, 1.0, 1.0][:dimension], cells, periodic=periodic)
    ball = " + ".join(f"({axis} - {centre})**2" for axis, centre in zip("xyz"[:dimension], (2, 0.5, 0.5)))
    keys = {"count": 1_000_000 // (1 + degree) ** 2, "degree": degree, "thermal_speed": 1e-3, "loading": "random"}
    species = femom.Particles("e", charge=-1, mass=1, relativistic=True, density=f"{ball} < 0.3**2", **keys)
    simulation = femom.Simulation(mesh, [species], order=2, scheme=scheme)
    advance, own = stepping(simulation, 2, warm_up=1), simulation._study.context.species[0]
    counts = mesh.comm.allgather(len(own.ids))
    assert max(counts) > 0.95 * sum(counts)

    def steps(planned: list[int]) -> None:
        own.loops.balancer.plan(planned)
        advance()

    return [each / 2 for each in fastest(lambda: steps([0] * len(counts)), lambda: steps(counts))]


def report_balance() -> None:
    cases = [(2, 0, "leapfrog"), (2, 0, "rk4"), (2, 2, "leapfrog"), (3, 0, "leapfrog")]
    times = [1e3 * np.array(isolated(bunch, *case, ranks=2)) for case in cases]
    table(
        "A bunch on one of two ranks, in ms a step",
        ["dimensions", "degree", "scheme", "without loans", "with them", "ratio"],
        [[*case, without, lent, without / lent] for case, (without, lent) in zip(cases, times)],
    )


def _on_a_line(species: Any, **options: Any) -> Any:
    mesh = femom.box_mesh([2 * np.pi], [32], periodic=True)
    return femom.Simulation(mesh, [species], femom.Electrostatic(), order=4, momentum_dimensions=1, **options)


def _wave(species: Any) -> tuple[Any, float]:
    """A nonlinear cold oscillation. The kernel is the same in every run, so that only the sampling differs."""
    simulation = _on_a_line(species, step=0.02)
    seconds = simulation.run(2.0, every=2.0, progress=False).record["stepping_seconds"]
    return simulation.evaluate("Ex", np.linspace(0, 6.28, 200)), seconds


def error_and_cost() -> list[list[float]]:
    def particles(count: int, degree: int) -> Any:
        return femom.Particles(
            "e",
            count=count,
            degree=degree,
            charge=-1,
            mass=1,
            density="1 + 0.3*cos(x)",
            velocity=["0.3*sin(x)"],
            kernel="gaussian",
            kernel_width=0.3,
        )

    reference, _ = _wave(particles(20000, 2))
    return [
        [
            count,
            *(
                float(np.std(_wave(particles(count, degree))[0] - reference) / np.std(reference))
                for degree in (0, 1, 2)
            ),
        ]
        for count in (32, 128, 512, 2048)
    ]


def report() -> None:
    cases = [(10**4, 0), (10**5, 0), (10**6, 0), (10**5, 1), (10**5, 2)]
    costs = [isolated(cost, *case) for case in cases]
    table(
        "Relativistic particles in 2D with Maxwell's equations, in ns per particle and evaluation",
        ["particles", "degree", "gather, push, deposit", "whole step"],
        [[*case, 1e9 * own, 1e9 * step] for case, (own, step) in zip(cases, costs)],
    )
    per_particle = isolated(cost_in_one_dimension)
    table(
        "The error of E in a nonlinear 1D oscillation (and µs per evaluation for the particles themselves)",
        ["particles", "degree 0", "degree 1", "degree 2"],
        [
            [count, *(f"{error:.1e} ({count * each * 1e6:.3g})" for error, each in zip(errors, per_particle))]
            for count, *errors in isolated(error_and_cost)
        ],
    )


def cost_in_one_dimension() -> list[float]:
    """Of one particle of each degree, measured on so many that nothing else counts."""

    keys = {"count": 10**5, "charge": -1, "mass": 1, "kernel": "gaussian", "kernel_width": 0.3}
    simulations = [_on_a_line(femom.Particles("e", degree=degree, **keys)) for degree in (0, 1, 2)]
    return [each / 10**5 for each in fastest(*map(evaluation, simulations))]


def resampling_share(dimension: int, degree: int, most: int) -> list[float]:
    """The shares of a run's processor time that go to splitting and to merging, in a warm wave that breaks."""
    from femom.particles.resampling import Resampler

    seconds = {"split": 0.0, "merge": 0.0}

    def timed(name: str, method: Any) -> Any:
        def call(*arguments: Any) -> Any:
            start, result = time.process_time(), method(*arguments)
            seconds[name] += time.process_time() - start
            return result

        return call

    for name in seconds:
        setattr(Resampler, name, timed(name, getattr(Resampler, name)))
    wave = {"charge": -1, "mass": 1, "velocity": ["1.3*sin(x)"], "thermal_speed": 0.2}
    species = femom.Particles("e", degree=degree, count=most // 2, resample=True, max_count=most, **wave)
    mesh = femom.box_mesh([2 * np.pi] * dimension, [64 if dimension == 1 else 12] * dimension, periodic=True)
    simulation = femom.Simulation(mesh, [species], momentum_dimensions=dimension)
    simulation.describe(1.0)
    start = time.process_time()
    simulation.run(6.0, every=6.0, progress=False)
    return [100 * each / (time.process_time() - start) for each in seconds.values()]


def report_resampling() -> None:
    cases = [(1, 2, 10_000), (1, 4, 10_000), (2, 2, 20_000)]
    table(
        "Resampling, in per cent of a run",
        ["dimensions", "degree", "max_count", "splitting", "merging"],
        [[*case, *isolated(resampling_share, *case)] for case in cases],
    )
