"""The GEM challenge (Birn and others, 2001): a Harris current sheet reconnects, with five and with ten moments.

Lengths are in ion skin depths, and times in inverse ion plasma frequencies. The ion cyclotron frequency is 0.1. The
sheet is symmetric about both axes, so a quarter of it is solved.
"""

from pathlib import Path
from typing import Any

import numpy as np
from common import RESULTS, check, save, say
from matplotlib.figure import Figure

import femom

LX, LY = 25.6, 12.8
SHEET = "sech(y/0.5)^2"
# The reconnected flux in Gkeyll's moment app (commit 85c9b70), on 128 × 64 and on 256 × 128 cells.
TIMES = np.arange(0, 251, 25)
GKEYLL = {
    "five": [
        [0.0200, 0.0197, 0.0215, 0.0259, 0.0318, 0.0374, 0.0459, 0.0535, 0.0666, 0.0836, 0.1163],
        [0.0200, 0.0200, 0.0217, 0.0249, 0.0297, 0.0348, 0.0434, 0.0536, 0.0728, 0.1086, 0.1538],
    ],
    "ten": [
        [0.0200, 0.0200, 0.0219, 0.0266, 0.0319, 0.0378, 0.0470, 0.0544, 0.0677, 0.0866, 0.1233],
        [0.0200, 0.0201, 0.0221, 0.0258, 0.0305, 0.0357, 0.0432, 0.0504, 0.0628, 0.0843, 0.1389],
    ],
}


def current_sheet(moments: str, cells: list[int], step: float | None = None) -> femom.Simulation:
    closure = {"closure": "five-moment"} if moments == "five" else {"closure": "warm", "degree": 2}
    species = [
        femom.Fluid(
            name,
            charge=charge,
            mass=mass,
            density=f"0.2 + {SHEET}",
            velocity=[0, 0, f"{-0.2 * charge * share}*{SHEET}/(0.2 + {SHEET})"],
            temperature=0.005 * share,
            **closure,
        )
        for name, charge, mass, share in (("electrons", -1, 1 / 25, 1 / 6), ("ions", 1, 1, 5 / 6))
    ]
    kx, ky = 2 * np.pi / LX, np.pi / LY
    field = [f"0.1*tanh(y/0.5) - {0.01 * ky}*cos({kx}*x)*sin({ky}*y)", f"{0.01 * kx}*sin({kx}*x)*cos({ky}*y)"]
    isotropy = [
        femom.Collision(each.name, kind="relaxation", species=[each.name], rate="5*thermal_speed") for each in species
    ]
    return femom.Simulation(
        femom.box_mesh([LX / 2, LY / 2], cells, quadrilateral=True),
        species,
        femom.Maxwell(B=field),
        boundaries={"top": femom.Boundary(), "default": femom.Boundary(fields="magnetic")},
        collisions=isotropy if moments == "ten" else [],
        order=3,
        step=step,
    )


def flux_history(simulation: femom.Simulation, end: float) -> tuple[np.ndarray, Any]:
    """Return the range of ψ = ∫ By dx along the sheet's middle at each of TIMES up to the end, and the results."""
    x, fluxes = (np.arange(1024) + 0.5) / 1024 * LX / 2, []

    def measure(simulation: femom.Simulation) -> None:
        fluxes.append(np.ptp(np.cumsum(simulation.evaluate("By", np.column_stack([x, 0 * x]))) * LX / 2 / len(x)))

    results = simulation.run(end, every=25.0, callbacks=[measure], progress=False)
    return np.array(fluxes), results


def main(output: Path = RESULTS / "reconnection", small: bool = False) -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    x, y = np.meshgrid(np.linspace(-LX / 2, LX / 2, 320)[1:-1], np.linspace(-LY / 2, LY / 2, 160)[1:-1])
    for row, moments in zip(figure.subplots(2, 2, width_ratios=[1, 1.7]), ("five",) if small else ("five", "ten")):
        # The step is that of light. The automatic one also resolves the plasma frequency, which carries no signal here.
        simulation = current_sheet(moments, *(([8, 8], 0.1) if small else ([32, 16], 0.04)))
        fluxes, results = flux_history(simulation, 100.0 if small else 250.0)  # by 100 it has grown by half
        say(f"{moments} moments, the flux every 25: {fluxes.round(4).tolist()}")
        last = min(len(fluxes) - 1, list(TIMES).index(150))  # from 175 on, Gkeyll's own meshes drift apart
        # The tolerance is the most by which those meshes differ until then.
        check(f"flux at t = {TIMES[last]}, {moments} moments", fluxes[last], GKEYLL[moments][1][last], 0.09, "Gkeyll")
        check("total energy", results["energy"][-1], results["energy"][0], 0.01)

        row[0].fill_between(TIMES, *GKEYLL[moments], alpha=0.4, label="Gkeyll, two meshes")
        row[0].plot(TIMES[: len(fluxes)], fluxes, "k.-", label="femom")
        row[0].set(xlabel="ωpi t", ylabel="reconnected flux", title=f"{moments} moments")
        row[0].legend()
        drift, bx, by = (
            simulation.evaluate(name, abs(np.column_stack([x.ravel(), y.ravel()]))).reshape(x.shape)
            for name in ("electrons.v_z", "Bx", "By")
        )
        figure.colorbar(row[1].pcolormesh(x, y, drift, cmap="inferno"), label="electron velocity along z")
        potential = np.cumsum(bx * np.sign(y), axis=0) * LY / 159 - np.cumsum(by[0] * np.sign(x[0])) * LX / 319
        row[1].contour(x, y, potential, 24, colors="w", linewidths=0.5, linestyles="-")
        row[1].set(xlabel="x", ylabel="y", aspect="equal", title=f"t = {simulation.time:g}")
    save(figure, output / "reconnection.png")


if __name__ == "__main__":
    main()
