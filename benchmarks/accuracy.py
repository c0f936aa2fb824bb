"""The orders that the closures reach, and whether smoothing wins on error per second."""

import numpy as np

import femom
from benchmarks.harness import isolated, table

END, SPEED, THERMAL = 1.0, 0.2, 0.2


def exact_density(points: np.ndarray) -> np.ndarray:
    """Free streaming of the degree-2 ansatz: the cold density, plus θ/2 times its Laplacian in a shift of v."""

    def cold(shift: np.ndarray) -> np.ndarray:
        start = points.copy()
        for _ in range(60):
            start = points - END * (SPEED * np.sin(start + start[:, ::-1] * [1, 0]) + shift)
        x, y = start.T
        return 1 / ((1 + END * SPEED * np.cos(x + y)) * (1 + END * SPEED * np.cos(y)))

    step, weights = 0.02, {0: -49 / 18, 1: 3 / 2, 2: -3 / 20, 3: 1 / 90}
    curvature = sum(weights[abs(k)] * cold(k * step * axis) for axis in np.eye(2) for k in range(-3, 4)) / step**2
    return cold(np.zeros(2)) + THERMAL**2 / 2 * curvature


def streaming(order: int, cells: int, smoothing: bool) -> list[float]:
    mesh = femom.box_mesh([2 * np.pi] * 2, [cells] * 2, periodic=True, jitter=0.25)
    gas = femom.Fluid(
        "gas", degree=2, charge=0, mass=1, velocity=[f"{SPEED}*sin(x + y)", f"{SPEED}*sin(y)"], thermal_speed=THERMAL
    )
    simulation = femom.Simulation(
        mesh, [gas], femom.Prescribed(), order=order, momentum_dimensions=2, smoothing=smoothing
    )
    simulation.run(1e-9, every=1, progress=False)  # builds the operators
    seconds = simulation.run(END, every=END, progress=False).record["stepping_seconds"]
    points = np.random.default_rng(0).uniform(0, 2 * np.pi, (20000, 2))
    return [float(np.std(simulation.evaluate("gas.density", points) - exact_density(points))), seconds]


def report() -> None:
    rows = []
    for order, smoothing in ((3, False), (3, True), (4, False), (4, True), (5, False)):
        results = [isolated(streaming, order, cells, smoothing) for cells in (12, 24, 48)]
        rows.append(
            [
                order,
                "on" if smoothing else "off",
                *(f"{error:.1e} in {seconds:.2g} s" for error, seconds in results),
                float(np.log2(results[-2][0] / results[-1][0])),
            ]
        )
    table(
        "The error of the density in free streaming at N = 2, on irregular triangles",
        ["p", "smoothing", "12²", "24²", "48²", "last order"],
        rows,
    )


COUPLED = {
    "Ex": "0.1*sin(x - t)*cos(y)",
    "Ey": "0.1*cos(x + y + t)",
    "Bz": "0.1*sin(x + y + t)",
    "e.density": "1 + 0.2*sin(x + y - t)",
    "e.v_x": "0.2*cos(x + t) + 0.1*sin(y)",
    "e.v_y": "0.2*sin(x + y + t/2)",
    "e.S_xx": "0.09*(1 + 0.3*cos(x + y - t))",
    "e.S_yy": "0.09*(1 + 0.3*sin(x - t))",
}
COLUMNS = {"E": "Ex", "B": "Bz", "v": "e.v_x", "S": "e.S_xx", "P": "e.P_x", "n": "e.density"}


def coupled_orders(order: int, closure: str, smoothing: bool) -> list[str]:
    mesh = femom.box_mesh([2 * np.pi] * 2, [16, 16], periodic=True, jitter=0.25)
    electrons = femom.Fluid("e", degree=2, closure=closure, charge=-1, mass=1, thermal_speed=0.3)
    simulation = femom.Simulation(
        mesh, [electrons], order=order, momentum_dimensions=2, smoothing=smoothing, monitor=False
    )
    orders = femom.converge(simulation, 0.5, levels=2, manufactured=COUPLED).orders
    return [f"{orders[name]:.1f}" if name in orders else "" for name in COLUMNS.values()]


def report_orders() -> None:
    variants = {"exact": ("exact", False), "exact, smoothed": ("exact", True), "warm": ("warm", False)}
    table(
        "Orders at N = 2 with Maxwell's equations, from 16² to 32² irregular cells",
        ["closure", "p", *COLUMNS],
        [
            [name, order, *isolated(coupled_orders, order, *variant)]
            for name, variant in variants.items()
            for order in (2, 3, 4)
        ],
    )
