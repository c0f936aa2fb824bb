"""The cost of a particle, and when its moments pay."""

import time
from typing import Any

import numpy as np

import femom
from benchmarks.harness import fastest, isolated, table
from femom.discretization.particles.resampling import Resampler


def cost(count: int, degree: int) -> list[float]:
    """Seconds per particle: for gather, push and deposit with both transfers, and for a whole evaluation."""
    side = round((count / 100) ** 0.5)  # 50 particles to a triangle
    mesh = femom.box_mesh([1.0, 1.0], [side, side], periodic=True, jitter=0.2)
    species = femom.Particles(
        "e", count=count, degree=degree, charge=-1, mass=1, relativistic=True, thermal_speed=0.05, loading="random"
    )
    simulation = femom.Simulation(mesh, [species], order=2)
    integrator, system = simulation._integrator, simulation._system
    integrator.start(1.0)
    state, block, rate = integrator.state, system.blocks[0], np.zeros_like(integrator.state)
    own, step = fastest(
        lambda: system.species[0].rate(0.0, state[block], rate[block], np.zeros(1)), lambda: integrator.step(1e6)
    )
    return [own / count, step / 4 / count]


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

    def evaluation(degree: int) -> Any:
        species = femom.Particles(
            "e", count=10**5, degree=degree, charge=-1, mass=1, kernel="gaussian", kernel_width=0.3
        )
        simulation = _on_a_line(species)
        state = simulation._integrator.state
        rate = state.copy()
        return lambda: simulation._system.rate(0.0, state, rate)

    return [each / 10**5 for each in fastest(*map(evaluation, (0, 1, 2)))]


def resampling_share(dimension: int, degree: int, most: int) -> list[float]:
    """The shares of a run's processor time that go to splitting and to merging, in a warm wave that breaks."""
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
