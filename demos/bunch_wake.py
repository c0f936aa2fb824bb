"""A relativistic bunch of particles drives a wake in a fluid plasma, inside a channel that narrows."""

from pathlib import Path

import numpy as np
from common import MESHES, RESULTS, check, say
from scipy.special import erfcx

import femom

PEAK, LENGTH, WIDTH, KERNEL, START = 0.01, 0.6, 0.6, 0.45, 3.0


def linear_theory() -> float:
    """The wake's amplitude on the axis of an unbounded plasma. The kernel widens the bunch, and keeps its charge."""
    length, width = np.hypot(LENGTH, KERNEL), np.hypot(WIDTH, KERNEL)
    return PEAK * 2 * np.pi * LENGTH * WIDTH * np.exp(-(length**2) / 2) * erfcx(width / np.sqrt(2)) / 2


def main(output: Path = RESULTS / "bunch_wake", small: bool = False) -> None:
    mesh = femom.load_mesh(MESHES / "channel.geo")
    plasma = femom.Fluid("plasma", relativistic=True, charge=-1, mass=1, density=1)
    bunch = femom.Particles(
        "bunch",
        degree=1 if small else 2,
        count=400 if small else 2000,
        kernel_width=KERNEL,
        relativistic=True,
        charge=-1,
        mass=1,
        density=f"{PEAK}*exp(-((x - {START})/{LENGTH})^2/2 - (y/{WIDTH})^2/2)",
        proper_velocity=[1000],
    )
    simulation = femom.Simulation(
        mesh,
        [plasma, bunch],
        femom.Maxwell(background="matched"),
        order=2 if small else 3,
        boundaries={
            "ends": femom.Boundary(fields="absorbing", species="open"),
            "wall": femom.Boundary(species={"bunch": "open"}),
        },
        momentum_dimensions=2,
    )
    results = simulation.run(26.0, output, every=0.1, snapshots_every=None if small else 1.0, overwrite=True)

    # Theory applies in the wide part, away from where the bunch started.
    x = np.linspace(20, 20 + 2 * np.pi, 200, endpoint=False)
    wake = simulation.evaluate("Ex", np.column_stack([x, 0 * x]))
    check("amplitude of the wake", 2 * abs(np.mean(wake * np.exp(1j * x))), linear_theory(), 0.05 if small else 0.015)
    if not small:
        results = simulation.run(35.0, output, every=0.1, snapshots_every=1.0)
    say(f"picture: {results.plot(names=['Ex', 'Ey', 'bunch.density'])}")


if __name__ == "__main__":
    main()
