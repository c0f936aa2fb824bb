"""A law of your own, with R ≠ 0: droplets that drift, feel drag, and are lost faster the faster they move.

    G = u,   F = −u/2,   R = u²

Each keeps u = u₀ exp(−t/2) and survives with probability exp(−u₀² (1 − exp(−t))), which gives the kinetic answer.
"""

from pathlib import Path

import numpy as np
from common import RESULTS, check, save
from matplotlib.figure import Figure

import femom

DRIFT, SPREAD, END = 0.8, 0.25, 3.0
LAW = femom.Law(G=lambda u, x, t: u, F=lambda u, x, t: -u / 2, R=lambda u, x, t: u @ u)


def kinetic_density(x: np.ndarray) -> np.ndarray:
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    u = DRIFT + SPREAD * nodes[:, None]
    survivors = np.exp(-(u**2) * (1 - np.exp(-END))) * (1 + 0.8 * np.cos(2 * (x - 2 * u * (1 - np.exp(-END / 2)))))
    return weights @ survivors / weights.sum()


def main(output: Path = RESULTS / "own_law", small: bool = False) -> None:
    x = np.linspace(0, np.pi, 200)
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "x", "ylabel": f"density at t = {END:g}"})
    axes.plot(x, kinetic_density(x), color="0.8", linewidth=6, label="kinetic")
    for degree in (6,) if small else (0, 2, 4, 6):
        droplets = femom.Fluid(
            "droplets", degree=degree, law=LAW, density="1 + 0.8*cos(2*x)", velocity=[DRIFT], thermal_speed=SPREAD
        )
        simulation = femom.Simulation(
            femom.box_mesh([np.pi], [8], periodic=True), [droplets], order=8, momentum_dimensions=1
        )
        results = simulation.run(END, progress=False)
        axes.plot(x, simulation.evaluate("droplets.density", x), label=f"N = {degree}")

    check("mass that is left", results["droplets.mass"][-1], np.pi * kinetic_density(x[:-1]).mean(), 1e-4)
    axes.legend()
    save(figure, output / "own_law.png")


if __name__ == "__main__":
    main()
