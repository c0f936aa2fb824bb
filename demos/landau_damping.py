"""Landau damping from a fluid: the warm closure approaches the kinetic root at k λD = 0.5 as its degree grows."""

from pathlib import Path

import numpy as np
from common import RESULTS, check, fit_oscillation, save
from matplotlib.figure import Figure

import femom

KINETIC = 1.415662 - 0.153359j


def main(output: Path = RESULTS / "landau_damping", small: bool = False) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    history, errors = figure.subplots(1, 2)
    degrees, roots = [4, 32] if small else [4, 6, 8, 12, 16, 24, 32], []
    for degree in degrees:
        electrons = femom.Fluid(
            "electrons", closure="warm", degree=degree, charge=-1, mass=1, density="1 + 1e-4*cos(x/2)", thermal_speed=1
        )
        simulation = femom.Simulation(
            femom.box_mesh([4 * np.pi], [6], periodic=True), [electrons], femom.Electrostatic(), momentum_dimensions=1
        )
        results = simulation.run(22.0, every=0.05, probes={"probe": [np.pi]}, progress=False)
        late = results["time"] > 8  # the other roots have died away by then
        roots.append(fit_oscillation(results["time"][late], results["probe.Ex"][late], 1.4))
        if degree in (4, 8, 32):
            history.semilogy(results["time"], abs(results["probe.Ex"]), label=f"N = {degree}")

    check("frequency", roots[-1].real, KINETIC.real, 3e-4)
    check("damping rate", -roots[-1].imag, -KINETIC.imag, 1e-3)
    history.semilogy(results["time"], 1.45e-4 * np.exp(KINETIC.imag * results["time"]), "k--", label="kinetic rate")
    history.set(xlabel="ωp t", ylabel="|E|", ylim=(1e-7, 4e-4))
    errors.semilogy(degrees, abs(np.real(roots) / KINETIC.real - 1), "o-", label="frequency")
    errors.semilogy(degrees, abs(np.imag(roots) / KINETIC.imag - 1), "s-", label="damping rate")
    errors.set(xlabel="degree N", ylabel="relative error")
    history.legend(loc="lower left")
    errors.legend()
    save(figure, output / "landau_damping.png")


if __name__ == "__main__":
    main()
