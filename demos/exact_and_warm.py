"""One warm Langmuir wave, two closures. The exact one is ill-posed and stops as forecast; the warm one goes on."""

from pathlib import Path

import numpy as np
from common import RESULTS, check, fit_oscillation, save, say
from matplotlib.figure import Figure

import femom


def main(output: Path = RESULTS / "exact_and_warm", small: bool = False) -> None:
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    x = np.linspace(0, 2 * np.pi, 1000)
    for closure, (history, profile) in zip(("exact", "warm"), figure.subplots(2, 2, sharex="row", sharey="row").T):
        electrons = femom.Fluid(
            "electrons", closure=closure, degree=2, charge=-1, mass=1, density="1 + 0.02*cos(x)", thermal_speed=0.05
        )
        simulation = femom.Simulation(
            femom.box_mesh([2 * np.pi], [12], periodic=True),
            [electrons],
            femom.Electrostatic(),
            order=4,
            momentum_dimensions=1,
        )
        try:
            simulation.run(
                20.0 if small else 60.0,
                output / closure,
                every=0.1,
                probes={"probe": [1.5]},
                overwrite=True,
                progress=False,
            )
        except femom.Breakdown as stop:
            say(stop)
            history.axvline(simulation.forecast().trusted_until, color="k", linestyle="--", label="forecast")
            history.axvspan(stop.time, 20.0 if small else 60.0, color="0.9", label="stopped by the monitor")
            history.legend(loc="upper right")
        results = femom.load_results(output / closure)
        history.plot(results["time"], results["probe.Ex"])
        history.set(title=f"{closure} closure, N = 2", xlabel="ωp t", ylabel="E at a probe")
        profile.plot(x, simulation.evaluate("electrons.density", x))
        profile.set(xlabel="x", ylabel="density", title=f"at its last time, {simulation.time:.3g}")

    check("Bohm-Gross frequency", fit_oscillation(results["time"], results["probe.Ex"], 1).real, np.sqrt(1.0075), 1e-3)
    save(figure, output / "exact_and_warm.png")


if __name__ == "__main__":
    main()
