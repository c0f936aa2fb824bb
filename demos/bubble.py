"""A laser pulse with a0 = 2.5 blows a bubble in a cold plasma, in 2D. Where the bubble closes, streams cross.

The fluid hands those electrons over to particles. Times are in 1/ωp, and lengths in c/ωp.
"""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import sympy
from common import RESULTS, check, say
from scipy.integrate import solve_ivp

import femom

A0, LENGTH, WAIST, START = 2.5, 1.5, 2.2, 4


@dataclass(frozen=True)
class Bubble:
    """The pulse starts inside a periodic box, with the electrons already quivering in it."""

    wavenumber: float = 4
    box: tuple[float, float] = (18, 11)
    end: float = 12
    cell: float = 0.5
    order: int = 3

    def pulse(self) -> list[list[str]]:
        """Formulas for A, E and B of circularly polarised light, as intense as plane-polarised light with that a0."""
        x, y = sympy.symbols("x y")
        envelope = A0 / 2**0.5 * sympy.exp(-(((x - START) / LENGTH) ** 2) - ((y - self.box[1] / 2) / WAIST) ** 2)
        wave = envelope * sympy.sin(self.wavenumber * (x - START))
        A = [wave.diff(y) / self.wavenumber, -wave.diff(x) / self.wavenumber, wave]
        B = [A[2].diff(y), -A[2].diff(x), A[1].diff(x) - A[0].diff(y)]
        return [[str(each) for each in vector] for vector in (A, [each.diff(x) for each in A], B)]

    def _simulation(self, kind: Any, **keys: Any) -> femom.Simulation:
        cells = [round(side / self.cell) for side in self.box]
        mesh = femom.box_mesh(self.box, cells, periodic=True, quadrilateral=True)
        A, E, B = self.pulse()
        electrons = kind("e", charge=-1, mass=1, relativistic=True, proper_velocity=A, **keys)
        step = self.cell / (self.order + 1) / (self.order + 2)  # about the largest that is stable
        return femom.Simulation(mesh, [electrons], femom.Maxwell(E=E, B=B), order=self.order, step=step)

    def with_fluid(self) -> femom.Simulation:
        return self._simulation(femom.Fluid, on_breakdown="particles")

    def with_particles(self, width: float) -> femom.Simulation:
        """They start one kernel's width apart. That must be narrow, since the kernel smooths the laser too."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*kernel_width is")
            count = round(self.box[0] * self.box[1] / width**2)
            return self._simulation(femom.Particles, count=count, kernel_width=width)

    def plane_wake(self, end: float) -> float:
        """The greatest Ex in a plane pulse that keeps its shape. A sheet's Ex is its displacement."""
        homes = np.linspace(0, self.box[0], 200)

        def slopes(time: float, state: np.ndarray) -> np.ndarray:
            shift, momentum = state.reshape(2, -1)
            phase = (homes + shift - START - time) / LENGTH
            intensity = A0**2 / 2 * np.exp(-2 * phase**2)
            gamma = np.sqrt(1 + momentum**2 + intensity)
            return np.append(momentum / gamma, 2 * phase / LENGTH * intensity / gamma - shift)

        return solve_ivp(slopes, (0, end), np.zeros(400), rtol=1e-6).y[:200, -1].max()

    def wake(self, simulation: femom.Simulation) -> np.ndarray:
        """Ex along the axis."""
        along = np.linspace(0.013, self.box[0] - 0.013, 240)
        return simulation.evaluate("Ex", [[x, self.box[1] / 2 + 1e-6] for x in along])


def main(output: Path = RESULTS / "bubble", small: bool = False) -> None:
    bubble = Bubble(2.5, (12, 7.5), 5, 0.75) if small else Bubble()
    fluid, particles = bubble.with_fluid(), bubble.with_particles(1 / 8 if small else 1 / 16)
    peaks: list[float] = []  # of Ex, at t = 0, 1, ...
    callbacks = [lambda simulation: peaks.append(bubble.wake(simulation).max())]
    results = fluid.run(bubble.end, output, every=1, callbacks=callbacks, overwrite=True)
    particles.run(bubble.end, every=1)
    share = results["e.particle_mass"][-1] / results["e.mass"][-1]
    say(f"{results['e.count'][-1]:.0f} particles carry {share:.0%} of the electrons")
    fields = [-bubble.wake(each).min() for each in (fluid, particles)]
    check("accelerating field", *fields, 0.1 if small else 0.05, "particles alone")
    # Both runs could be wrong alike. Until the electrons have moved sideways, plane theory lacks only terms in ωp/ω.
    check("field that holds the electrons back at t = 1", peaks[1], bubble.plane_wake(1), 1 / bubble.wavenumber)
    say(f"picture: {results.plot(kind='fields', names=['e.density', 'Ex'])}")


if __name__ == "__main__":
    main()
