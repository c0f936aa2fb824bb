"""The Weibel instability of a plasma that is hotter across the wave than along it, with the warm closure."""

from pathlib import Path

import numpy as np
from common import RESULTS, check, save
from matplotlib.figure import Figure

import femom

K, SPEED = 1.25, 0.02 / np.sqrt(2)
THEORY = {2: ("ten-moment", 0.033915), 8: ("kinetic", 0.027837)}


def main(output: Path = RESULTS / "weibel", small: bool = False) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "ωp t", "ylabel": "magnetic energy"})
    for degree in (2,) if small else (2, 4, 8):
        electrons = femom.Fluid(
            "electrons", closure="warm", degree=degree, charge=-1, mass=1, thermal_speed=[SPEED, SPEED * np.sqrt(12)]
        )
        simulation = femom.Simulation(
            femom.box_mesh([2 * np.pi / K], [4 if small else 12], periodic=True),
            [electrons],
            femom.Maxwell(B=[0, 0, f"1e-8*cos({K}*x)"]),
            momentum_dimensions=2,
            scheme="imex",
            step=0.5,
        )
        results = simulation.run(350.0 if small else 560.0, every=2.0, progress=False)
        times, energy = results["time"], results["energy_magnetic"]
        linear = (times > 230) & (times < 330)
        rate = np.polyfit(times[linear], np.log(energy[linear]), 1)[0] / 2
        axes.semilogy(times, energy, label=f"N = {degree}: rate {rate:.5f}")
        if degree in THEORY:
            check(f"growth rate at N = {degree} ({THEORY[degree][0]})", rate, THEORY[degree][1], 0.01)
    axes.legend()
    save(figure, output / "weibel.png")


if __name__ == "__main__":
    main()
