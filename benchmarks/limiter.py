"""The limiter's share of a step, on smooth states, shocks and edges."""

from benchmarks.harness import clock, isolated, stepping, table, timed

BALL = "(x - 0.5)^2 + (y - 0.5)^2 < 0.05"
CASES = {  # the cells, the order, the charge and the density
    "a smooth plasma, 2,048 triangles": ([32, 32], 3, -1, "1 + 0.01*cos(pi*x)"),
    "a shock tube, 512 cells": ([512], 2, 0, "where(x < 0.5, 3, 1)"),
    "a blast, 2,048 triangles": ([32, 32], 2, 0, f"where({BALL}, 8, 1)"),
    "a ball of plasma in a vacuum, 2,048 triangles": ([32, 32], 2, -1, BALL),
}


def share(cells: list[int], order: int, charge: float, density: str) -> float:
    import femom
    from femom.fluids.limiting import Limiters

    fluid = femom.Fluid("g", closure="warm", degree=2, charge=charge, mass=1, density=density, thermal_speed=0.2)
    fields = femom.Maxwell(background="matched") if charge else femom.Prescribed()
    simulation = femom.Simulation(femom.box_mesh([1] * len(cells), cells), [fluid], fields, order=order)
    steps, spent = stepping(simulation, 100, warm_up=10), dict[str, float]()
    context = simulation._study.context
    clock(context.first(Limiters), "after_step", spent)
    clock(context.species[0].limiter, "for_stage", spent)
    whole = timed(steps)
    return sum(spent.values()) / whole


def report() -> None:
    rows = [[name, f"{isolated(share, *case):.0%}"] for name, case in CASES.items()]
    table("The limiter's share of a step, with ten moments", ["case", "share"], rows)
