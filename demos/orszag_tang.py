"""The Orszag-Tang vortex in a plasma of two five-moment fluids: a smooth flow steepens into shocks and current sheets.

Lengths are in ion skin depths, and times in inverse ion plasma frequencies.
"""

from pathlib import Path

import numpy as np
from common import RESULTS, check, save
from matplotlib.figure import Figure

import femom

K, SPEED, MASS = 0.2, 0.1, 1 / 25
SIDE, FIELD, PRESSURE = 2 * np.pi / K, 0.6 * SPEED, 0.6 * SPEED**2
EARLY = 0.1 / (K * SPEED)  # the flow has moved by a tenth of a radian


def new_mode(simulation: femom.Simulation, name: str) -> float:
    """The amplitude of sin(K x) cos(K y), which the start lacks."""
    x, y = (each.ravel() for each in np.meshgrid(*[(np.arange(40) + 0.5) / 40 * SIDE] * 2))
    return 4 * np.mean(simulation.evaluate(name, np.column_stack([x, y])) * np.sin(K * x) * np.cos(K * y))


def main(output: Path = RESULTS / "orszag_tang", small: bool = False) -> None:
    ux, uy = f"-{SPEED}*sin({K}*y)", f"{SPEED}*sin({K}*x)"
    bx, by = f"-{FIELD}*sin({K}*y)", f"{FIELD}*sin({2 * K}*x)"
    current = f"{FIELD * K}*(2*cos({2 * K}*x) + cos({K}*y))"
    species = [
        femom.Fluid(name, closure="five-moment", charge=q, mass=m, velocity=[ux, uy, uz], temperature=PRESSURE / 2)
        for name, q, m, uz in (("electrons", -1, MASS, f"-{current}"), ("ions", 1, 1, 0))
    ]
    cells = 8 if small else 32
    simulation = femom.Simulation(
        femom.box_mesh([SIDE, SIDE], [cells, cells], periodic=True, quadrilateral=True),
        species,
        femom.Maxwell(E=[0, 0, f"({uy})*({bx}) - ({ux})*({by})"], B=[bx, by]),
        order=3,
        step=0.1,  # what light and the plasma frequency allow; the automatic step would resolve the latter
    )
    rates: dict[str, float] = {}

    def measure(simulation: femom.Simulation) -> None:
        if simulation.time >= EARLY and not rates:
            rates.update({name: new_mode(simulation, name) / simulation.time for name in ("ions.v_x", "Bx")})

    results = simulation.run((0.2 if small else 1) * np.pi / (K * SPEED), callbacks=[measure], progress=False)

    # Ideal MHD, to first order in time. The next order, the Hall term and the electrons' inertia are each about 1 %.
    check("early rate at which the flow bends itself", rates["ions.v_x"], K * SPEED**2, 0.03)
    check("early rate at which it bends the field", rates["Bx"], K * SPEED * FIELD, 0.03)

    flow, heat = (1 + MASS) * SPEED**2 / 2 + 1.25 * MASS * (FIELD * K) ** 2, 1.5 * PRESSURE
    fields = FIELD**2 / 2 + (SPEED * FIELD) ** 2 / 4
    check("total energy", results["energy"][-1], (flow + heat + fields) * SIDE**2, 1e-4)

    figure = Figure(figsize=(11, 4.6), layout="constrained")
    x, y = np.meshgrid(*[(np.arange(300) + 0.5) / 300 * SIDE] * 2)
    for axes, name, colours in zip(figure.subplots(1, 2), ("ions.density", "electrons.v_z"), ("viridis", "RdBu_r")):
        values = simulation.evaluate(name, np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
        figure.colorbar(axes.pcolormesh(x, y, values, cmap=colours))
        axes.set(xlabel="x", ylabel="y", aspect="equal", title=f"{name} at t = {simulation.time:.0f}")
    save(figure, output / "orszag_tang.png")


if __name__ == "__main__":
    main()
