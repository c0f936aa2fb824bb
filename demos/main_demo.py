"""A light pulse enters a chamber, rings a ball of relativistic plasma of degree 2, and scatters off three rods."""

from pathlib import Path

from common import MESHES, RESULTS, check, say

import femom


def main(output: Path = RESULTS / "main_demo", small: bool = False) -> None:
    # The vector potential, in m c/e. It fits the channel.
    envelope = "0.2*exp(-((x + 7.5)/2)^2)*cos(pi*y/7)^2*(abs(y) < 3.5)"
    potential = f"{envelope}*sin(2*x)"
    along_x = f"{envelope}*(2*cos(2*x) - (x + 7.5)/2*sin(2*x))"
    along_y = "-0.2*exp(-((x + 7.5)/2)^2)*pi/7*sin(2*pi*y/7)*(abs(y) < 3.5)*sin(2*x)"
    pulse = femom.Maxwell(E=[0, 0, along_x], B=[along_y, f"-{along_x}", 0], background="matched")

    lens = "0.02 + 1.2*exp(-(x^2 + y^2)^2/2.6^4)"
    mesh = femom.load_mesh(MESHES / "chamber.geo")
    electrons = femom.Fluid(
        "electrons",
        degree=2,
        relativistic=True,
        charge=-1,
        mass=1,
        density=lens,
        proper_velocity=[0, 0, potential],
        thermal_speed=0.001,
    )
    simulation = femom.Simulation(mesh, [electrons], pulse, order=3 if small else 4)
    end = 0.5 if small else 13.0
    say(simulation.describe(end))
    results = simulation.run(end, output, every=0.1, snapshots_every=1.0, probes={"lens": [0.0, 0.0]}, overwrite=True)

    check("total energy at the end", results["energy"][-1], results["energy"][0], 2e-3)
    say(f"picture: {results.plot(names=['Ez', 'Ex', 'electrons.density', 'electrons.P_x'], kind='fields')}")
    say(f"summary: {results.plot()}")


if __name__ == "__main__":
    main()
