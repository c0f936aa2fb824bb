"""A laser with a0 = 1 is reflected by a plasma of ten times the critical density, whose surface breaks.

The cold fluid hands that surface over to particles. Times are in 1/ω of the laser, and lengths in c/ω.
"""

from pathlib import Path

import numpy as np
from common import RESULTS, check, save, say
from matplotlib.figure import Figure

import femom
from femom.results.results import Results

ELECTRONS = {"charge": -1, "mass": 1, "relativistic": True, "density": "10*sin(pi/2*min(max(x - 4, 0), 1))**2"}
DURATION = {True: 3, False: 6}  # of the pulse, in the small run and the full one


def reflect(electrons: femom.Fluid | femom.Particles, small: bool, output: Path | None = None) -> Results:
    duration, cells = DURATION[small], 40 if small else 120
    laser = {"a0": 1, "wavelength": 2 * np.pi, "duration": duration, "peak_time": 2.5 * duration}
    simulation = femom.Simulation(
        femom.box_mesh([10], [cells]),
        [electrons],
        femom.Maxwell(background="matched"),
        boundaries={
            "left": femom.Boundary(laser=laser | {"polarization": [0, 1, 0]}, species="open"),
            "right": femom.Boundary(fields="absorbing"),
        },
        order=3,
        momentum_dimensions=2,
    )
    end = 5 * duration + 9
    often = {"snapshots_every": end / 2, "overwrite": True} if output else {}
    return simulation.run(end, output, every=0.1, probes={"front": [0.1]}, **often)


def reflected(results: Results) -> np.ndarray:
    return (results["front.Ey"] - results["front.Bz"]) / 2


def spectrum(results: Results) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, and the share of the reflected energy in each."""
    wave = reflected(results)
    power = abs(np.fft.rfft(wave, 8 * len(wave))) ** 2
    return 2 * np.pi * np.fft.rfftfreq(8 * len(wave), 0.1), power / power.sum()


def in_harmonics(results: Results) -> float:
    frequencies, shares = spectrum(results)
    return float(shares[frequencies > 2].sum())


def main(output: Path = RESULTS / "plasma_mirror", small: bool = False) -> None:
    results = reflect(femom.Fluid("e", on_breakdown="particles", **ELECTRONS), small, output)
    width = results.record["case"]["species"]["e"]["kernel_width"]
    alone = reflect(femom.Particles("e", count=400 if small else 3000, kernel_width=width, **ELECTRONS), small)
    share = results["e.particle_mass"][-1] / results["e.mass"][-1]
    say(f"{results['e.count'][-1]:.0f} particles carry {share:.0%} of the electrons")
    say(f"kinetic energy at the end: {results['e.energy'][-1]:.4g}, against {alone['e.energy'][-1]:.4g}")
    tolerance = 0.15 if small else 0.03
    check("share of the harmonics", in_harmonics(results), in_harmonics(alone), tolerance, "particles alone")
    # Both runs could be wrong alike. Only harmonics can pass through the plasma, and they carry a few per cent.
    returned = np.trapezoid(reflected(results) ** 2, results["time"]) + results["energy"][-1]
    incident = DURATION[small] * np.sqrt(np.pi / 8) * (1 + np.exp(-(DURATION[small] ** 2) / 2))
    check("energy that is reflected or absorbed", returned, incident, 0.05)

    figure = Figure(figsize=(13, 3.8), layout="constrained")
    density, phase, waves = figure.subplots(1, 3)
    snapshot, particles = results.snapshot(1), results.snapshot(1, particles="e")
    order = np.argsort(snapshot.points[:, 0])
    x = snapshot.points[order, 0]
    density.plot(x, snapshot["e.density"][order], label="electrons")
    density.fill_between(x, snapshot["e.particle_density"][order], color="darkorange", label="in particles")
    density.set(title=f"density over the critical one at t = {snapshot.time:g}", xlabel="x", xlim=(3, 10))
    particles = results.snapshot(particles="e")
    phase.scatter(particles.points[:, 0], particles["momentum"][:, 0], s=2, color="darkorange")
    phase.set(title=f"the particles at t = {particles.time:g}", xlabel="x", ylabel="momentum along x", xlim=(3, 10))
    waves.semilogy(*spectrum(results), label="fluid that hands over")
    waves.semilogy(*spectrum(alone), "k--", linewidth=1, label="particles alone")
    waves.set(title="reflected spectrum", xlabel="frequency", xlim=(0, 10), ylim=(1e-8, 0.2))
    density.legend()
    waves.legend()
    save(figure, output / "mirror.png")


if __name__ == "__main__":
    main()
