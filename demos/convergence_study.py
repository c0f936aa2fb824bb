"""A convergence study on a curved Gmsh mesh. femom derives the sources that make the chosen fields a solution."""

from pathlib import Path

from common import MESHES, RESULTS, check, say

import femom

SOLUTION = {
    "electrons.density": "1 + 0.2*sin(x + y - t)",
    "electrons.v_x": "0.5*cos(x + t)",
    "electrons.v_y": "0.5*sin(x - y)",
    "Ex": "0.1*sin(x - t)*cos(2*y)",
    "Ey": "0.1*cos(2*x + y + t)",
    "Bz": "0.1*sin(x + 2*y + t)",
}


def main(output: Path = RESULTS / "convergence_study", small: bool = False) -> None:
    order = 2 if small else 3
    electrons = femom.Fluid("electrons", relativistic=True, charge=-1, mass=1)
    simulation = femom.Simulation(femom.load_mesh(MESHES / "disc.geo"), [electrons], order=order, momentum_dimensions=2)
    study = femom.converge(
        simulation,
        0.1 if small else 0.5,
        levels=2 if small else 3,
        manufactured=SOLUTION,
        output=output,
        overwrite=True,
    )
    say(study)
    check("order of Bz", study.final_orders["Bz"], order, 0.1)
    say(f"picture: {output / 'convergence.png'}")


if __name__ == "__main__":
    main()
