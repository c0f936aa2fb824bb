"""A Firedrake user's route: solve for an equilibrium, start femom from it, add a term, and assemble what comes out.

A column of electrons rests in a harmonic trap, inside a grounded pipe of unit radius. Its thermal equilibrium solves
the Poisson-Boltzmann equation

    −Δφ = q n,   n = exp((μ − q φ − m ω₀² r²/2)/T).

The column gets a kick, and a drag brings it back to rest. Its own forces cancel in the sum, so its centre of mass feels
only the trap, the drag and its image in the wall, if the little pressure there is left out. With N electrons in a unit
length,

    X'' + ν X' + (ω₀² − q² N/(2π m)) X = 0.
"""

from pathlib import Path

import firedrake as fd
import numpy as np
from common import RESULTS, check, fit_oscillation, save
from firedrake import assemble, dx, exp, grad, inner
from matplotlib.figure import Figure

import femom

CHARGE, MASS, TRAP = -2.0, 3.0, 1.0
TEMPERATURE, CHEMICAL_POTENTIAL = 0.12, 0.6
KICK, DRAG = 0.005, 0.3


def equilibrium(mesh: fd.MeshGeometry) -> fd.Function:
    """Return the density of the Poisson-Boltzmann equilibrium, by Newton's method. This is Firedrake alone."""
    space, position = fd.FunctionSpace(mesh, "CG", 3), fd.SpatialCoordinate(mesh)
    potential, test = fd.Function(space), fd.TestFunction(space)
    trap = MASS * TRAP**2 * inner(position, position) / 2
    density = exp((CHEMICAL_POTENTIAL - CHARGE * potential - trap) / TEMPERATURE)
    residual = (inner(grad(potential), grad(test)) - CHARGE * density * test) * dx(degree=8)
    fd.solve(residual == 0, potential, fd.DirichletBC(space, 0, "on_boundary"), solver_parameters={"snes_rtol": 1e-13})
    return fd.Function(space).interpolate(density)


def main(output: Path = RESULTS / "trapped_cloud", small: bool = False) -> None:
    mesh = fd.UnitDiskMesh(3)
    position, density = fd.SpatialCoordinate(mesh), equilibrium(mesh)
    number = assemble(density * dx)

    electrons = femom.Fluid(
        "e",
        closure="warm",
        degree=2,
        charge=CHARGE,
        mass=MASS,
        density=density,
        velocity=[KICK],
        thermal_speed=np.sqrt(TEMPERATURE / MASS),
        limiter=False,  # the flow is smooth
    )
    fields = femom.Electrostatic(background="none", external_E=-MASS * TRAP**2 / CHARGE * position)
    drag = femom.Term("drag", "e.v", lambda state, w: -DRAG * inner(state["e.v"], w) * dx)
    order, end = (2, 4.0) if small else (3, 20.0)
    simulation = femom.Simulation(mesh, [electrons], fields, terms=[drag], order=order, momentum_dimensions=2)
    centre = {"centre": lambda state: state["e.density"] * position[0] / number * dx}
    results = simulation.run(end, output, every=0.2, diagnostics=centre, overwrite=True)

    times, frequency = results["time"], np.sqrt(TRAP**2 - CHARGE**2 * number / (2 * np.pi * MASS) - DRAG**2 / 4)
    measured = fit_oscillation(times, results["centre"], frequency)
    check("frequency of the centre of mass", measured.real, frequency, 6e-3)
    check("its damping rate", -measured.imag, DRAG / 2, 3e-3 if small else 3e-4)

    # By the virial theorem, the trap's pull balances the pressure and the repulsion.
    final = simulation.function("e.density")
    radius = np.sqrt(assemble(final * inner(position, position) * dx) / number)
    virial = (2 * TEMPERATURE + CHARGE**2 * number / (4 * np.pi)) / (MASS * TRAP**2)
    check("root-mean-square radius at the end", radius, np.sqrt(virial), 1.5e-3)

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    profile, history = figure.subplots(1, 2)
    x = np.linspace(-0.99, 0.99, 200)
    points = np.column_stack([x, 0 * x])
    profile.plot(x, fd.PointEvaluator(mesh, points).evaluate(density), "0.8", linewidth=6, label="Firedrake, t = 0")
    profile.plot(x, simulation.evaluate("e.density", points), label=f"femom, t = {times[-1]:g}")
    profile.set(xlabel="x", ylabel="density")
    theory = KICK / frequency * np.exp(-DRAG * times / 2) * np.sin(frequency * times)
    history.plot(times, theory, "0.8", linewidth=6, label="theory")
    history.plot(times, results["centre"], label="femom")
    history.set(xlabel="ω₀ t", ylabel="centre of mass")
    profile.legend(loc="lower center")
    history.legend()
    save(figure, output / "trapped_cloud.png")


if __name__ == "__main__":
    main()
