"""The tuned path against assembly, the parts of an evaluation, and compilation."""

import tempfile
from typing import Any

import numpy as np

from benchmarks import machine
from benchmarks.harness import (
    CYCLE,
    PROTOTYPE,
    TETRAHEDRA,
    TRIANGLES,
    clock,
    evaluation,
    fastest,
    fluid_operator,
    isolated,
    plasma,
    stepping,
    table,
    timed,
    unrecord,
)

NAMES = {TRIANGLES: "p = 4 triangles", TETRAHEDRA: "p = 3 tetrahedra", PROTOTYPE: "p = 2 triangles"}


def compare(dimension: int, cells: int, order: int, relativistic: bool) -> dict[str, float]:
    tuned, plain = (plasma(dimension, cells, order, relativistic, kernels=kind) for kind in ("tuned", "assembled"))
    context, operator, (assembly,) = tuned._study.context, fluid_operator(tuned), fluid_operator(plain).parts
    parts, species, space = unrecord(tuned), context.species[0], context.field.mass.space
    steps = fastest(*(stepping(each, CYCLE, warm_up=2) for each in (tuned, plain)), rounds=4)
    vector, rate = np.ones(space.size), np.zeros(species.unknown.size)
    evaluation(tuned)()  # so that the kernel reads the state, and not a stage that is gone
    # The baseline is Firedrake's two assemblies alone, without the inverse mass that the tuned kernel includes.
    fluid, assembled, mass = fastest(
        lambda: operator(0.0, rate),
        lambda: [each() for each in assembly.loads.values()],
        lambda: context.field.mass.times(vector),
    )
    spent: dict[str, float] = {}
    work = machine.fluid_work(species, operator)
    for name in ("fluid", "solve", "curls"):
        clock(parts, name, spent)
    whole = timed(stepping(tuned, 40))  # with one review of the step
    peak = np.array(machine.peaks())
    return {
        "unknowns": tuned.unknowns,
        "fluid": fluid,
        "assembled": assembled,
        "step": steps[0] / CYCLE,
        "plain step": steps[1] / CYCLE,
        "shares": [*(each / whole for each in spent.values()), 1 - sum(spent.values()) / whole],
        "peaks": peak.tolist(),
        "fluid of peak": (work / peak / fluid).tolist(),
        "mass of peak": (machine.mass_work(space) / peak / mass).tolist(),
    }  # type: ignore[dict-item]


def overhead() -> list[float]:
    """On eight triangles of the lowest order, nearly all of an evaluation is overhead."""
    return fastest(
        *(evaluation(plasma(2, 2, 1, degree=0, kernels=kind)) for kind in ("tuned", "assembled")), rounds=300
    )


def report() -> None:
    cases = [(case, relativistic) for case in (TRIANGLES, TETRAHEDRA) for relativistic in (False, True)] + [
        (PROTOTYPE, False)
    ]
    results = {
        NAMES[case] + ", relativistic" * relativistic: isolated(compare, *case, relativistic)
        for case, relativistic in cases
    }
    table(
        "Tuned against assembled, N = 2, in ns per unknown and evaluation",
        ["case", "unknowns", "fluid, tuned", "assembled", "ratio", "whole step, tuned", "assembled", "ratio"],
        [
            [
                name,
                r["unknowns"],
                *(1e9 * r[key] / r["unknowns"] for key in ("fluid", "assembled")),
                r["assembled"] / r["fluid"],
                *(1e9 * r[key] / 4 / r["unknowns"] for key in ("step", "plain step")),
                r["plain step"] / r["step"],
            ]
            for name, r in results.items()
        ],
    )
    table(
        "Shares of a tuned step, and of one core's peaks",
        [
            "case",
            "fluid",
            "mass solve",
            "curls",
            "TS, Python, monitor",
            "fluid: flops, bandwidth",
            "mass: flops, bandwidth",
        ],
        [
            [
                name,
                *(f"{share:.0%}" for share in r["shares"]),
                *(f"{r[key][0]:.0%}, {r[key][1]:.0%}" for key in ("fluid of peak", "mass of peak")),
            ]
            for name, r in results.items()
        ],
    )
    flops, bandwidth = np.max([r["peaks"] for r in results.values()], axis=0)
    tuned, plain = isolated(overhead)
    print(f"\nPeaks of one core: {flops / 1e9:.3g} Gflop/s and {bandwidth / 1e9:.3g} GB/s.")
    print(
        f"An evaluation on a tiny mesh: {tuned * 1e6:.3g} µs tuned, {plain * 1e6:.3g} µs assembled, "
        f"ratio {plain / tuned:.3g}."
    )


def first_step(kind: str) -> float:
    import femom

    def warm(degree: int, components: int, relativistic: bool) -> Any:
        fluid = femom.Fluid(
            "e", degree=degree, closure="warm", charge=-1, mass=1, thermal_speed=0.05, relativistic=relativistic
        )
        mesh = femom.box_mesh([1.0] * components, [4] * components)
        return femom.Simulation(mesh, [fluid], momentum_dimensions=components)

    import femom.simulation

    make = {"exact": lambda: plasma(3, 2, 3), "32": lambda: warm(32, 1, False), "8": lambda: warm(8, 2, True)}[kind]
    return timed(lambda: make().run(1e-3, progress=False))


def report_compilation() -> None:
    rows = []
    for kind, name in (
        ("exact", "exact, relativistic N = 2, p = 3 tetrahedra"),
        ("32", "warm N = 32, one component"),
        ("8", "warm, relativistic N = 8, two components, triangles"),
    ):
        with tempfile.TemporaryDirectory() as folder:
            caches = {
                name: f"{folder}/{name}"
                for name in ("FEMOM_CACHE", "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
            }
            rows.append([name, isolated(first_step, kind, **caches), isolated(first_step, kind, **caches)])
    table("Seconds from a mesh to the end of a short run", ["case", "all caches empty", "warm caches"], rows)
