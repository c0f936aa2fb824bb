"""A laser pulse with a0 = 2.5 blows a bubble in a cold plasma, in 2D. Where the bubble closes, streams cross.

The fluid hands those electrons over to particles. Times are in 1/ωp, and lengths in c/ωp.
"""

from typing import Any

import numpy as np
import sympy

import femom

A0, WAVENUMBER, LENGTH, WAIST = 2.5, 4, 1.5, 2.2
BOX, END = (18, 11), 12


def pulse() -> dict[str, list[str]]:
    """Formulas for A, E and B of circularly polarised light with the mean intensity of a plane-polarised a0."""
    x, y = sympy.symbols("x y")
    envelope = A0 / 2**0.5 * sympy.exp(-(((x - 4) / LENGTH) ** 2) - ((y - BOX[1] / 2) / WAIST) ** 2)
    stream = envelope * sympy.sin(WAVENUMBER * (x - 4)) / WAVENUMBER
    A = [stream.diff(y), -stream.diff(x), envelope * sympy.sin(WAVENUMBER * (x - 4))]
    vectors = {
        "A": A,
        "E": [each.diff(x) for each in A],
        "B": [A[2].diff(y), -A[2].diff(x), A[1].diff(x) - A[0].diff(y)],
    }
    return {name: [str(each) for each in vector] for name, vector in vectors.items()}


def simulation(cell: float, kind: Any, order: int = 3, **keys: Any) -> femom.Simulation:
    """The pulse starts inside a periodic box of square cells, with the electrons already quivering in it."""
    mesh = femom.box_mesh(BOX, [round(side / cell) for side in BOX], periodic=True, quadrilateral=True)
    light = pulse()
    electrons = kind("e", charge=-1, mass=1, relativistic=True, proper_velocity=light["A"], **keys)
    step = cell / (order + 1) / (order + 2)  # the largest that is stable
    return femom.Simulation(mesh, [electrons], femom.Maxwell(E=light["E"], B=light["B"]), order=order, step=step)


def wake(simulation: femom.Simulation) -> np.ndarray:
    """Ex along the axis."""
    return simulation.evaluate("Ex", [[x, BOX[1] / 2 + 1e-6] for x in np.linspace(0.013, BOX[0] - 0.013, 240)])
