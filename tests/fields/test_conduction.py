"""Ohm's law, from lossy dielectrics to copper, against closed forms."""

import firedrake
import numpy as np
import pytest
from scipy import constants as si
from support import assert_invariants, assert_same_columns, electrons, measured_frequency, ring, run

import femom
from femom import Boundary, Electrostatic, Material, Maxwell

LONG = pytest.mark.long


def closure(results):
    """What the budget leaves unexplained, over the ohmic loss."""
    loss = sum(values[-1] for name, values in results.diagnostics.items() if ".ohmic." in name)
    return abs(results["energy_residual"]).max() / -loss


@pytest.mark.parametrize("scheme", ["rk4", "imex"])
def test_a_wave_in_a_lossy_dielectric_is_damped_and_its_loss_is_counted(scheme):
    materials = {"default": Material(permittivity=2, permeability=1.5, conductivity=0.3)}
    simulation = femom.Simulation(
        ring(12), fields=Maxwell(E=[0, "sin(x)"]), materials=materials, scheme=scheme, step=0.05
    )
    results = run(simulation, 12.0, 60, probes={"a": [1.0]})
    expected = np.sqrt(1 / 3 - 0.075**2) - 0.075j
    assert measured_frequency(results, "a.Ey", expected) == pytest.approx(expected, rel=1e-5)
    assert closure(results) < 1e-5


@pytest.mark.parametrize(
    "settings",
    [{}, *(pytest.param({key: value}, marks=LONG) for key, value in (("scheme", "imex"), ("scheme", "adaptive")))],
)
def test_a_magnetic_field_diffuses_through_a_good_conductor_at_the_step_of_vacuum(settings):
    def simulation(**materials):
        return femom.Simulation(ring(8), fields=Maxwell(B=[0, 0, "cos(x)"]), materials=materials, **settings)

    results = run(simulation(default=Material(conductivity=400, permeability=0.5)), 60.0, 6, probes={"a": [1.0]})
    rate = 200 - np.sqrt(200**2 - 2)
    assert results["a.Bz"] == pytest.approx(results["a.Bz"][0] * np.exp(-rate * results["time"]), rel=1e-4)
    assert closure(results) < 1e-3
    if not settings:
        assert results.record["steps"] < 1.3 * run(simulation(), 60.0, 6).record["steps"]  # light is √2 times as fast


@LONG
def test_a_wave_falls_off_in_a_conductor_over_its_skin_depth():
    mesh = femom.box_mesh([2.0], [24], regions={"metal": {"x": [1, 2]}})
    walls = {"left": Boundary(incoming=[0, "sin(t)*tanh(t/3)^2"])}
    simulation = femom.Simulation(mesh, boundaries=walls, materials={"metal": Material(conductivity=200)})
    results = run(simulation, 20 * np.pi, 80, probes={"a": [1.0], "b": [1.2]})
    time = results["time"][-16:]
    a, b = (2j * np.mean(results[name][-16:] * np.exp(-1j * time)) for name in ("a.Ey", "b.Ey"))
    index = np.sqrt(1 - 200j)
    assert a == pytest.approx(2 / (1 + index) * np.exp(-1j), rel=2e-3)
    assert b / a == pytest.approx(np.exp(-0.2j * index), rel=5e-3)
    assert closure(results) < 1e-3


def copper_block(conductivity=5.8e7, species=(), **settings):
    mesh = femom.box_mesh([0.4, 0.2], [8, 3], jitter=0.2, regions={"block": {"x": [0.3, 0.4]}})
    fields = Maxwell(E=["100*sin(pi*y/0.2)*(x > 0.3)", 0, "100*sin(pi*x/0.4)*sin(pi*y/0.2)"])
    materials = {"block": Material(conductivity=conductivity)} if conductivity else {}
    return femom.Simulation(mesh, list(species), fields, materials=materials, units="si", order=2, **settings)


@pytest.mark.two_ranks
@pytest.mark.filterwarnings("ignore:fields.E does not match")
@pytest.mark.parametrize(
    "settings", [{}, pytest.param({"solver": "iterative"}, marks=LONG), pytest.param({"scheme": "imex"}, marks=LONG)]
)
def test_copper_is_a_mirror_that_takes_the_field_inside_it_and_resumes(settings, shared_path):
    keys = {"probes": {"a": [0.15, 0.1]}}
    results = run(copper_block(**settings), 3e-9, 60, **keys)
    expected = si.c * np.pi * np.hypot(1 / 0.3, 1 / 0.2)
    assert measured_frequency(results, "a.Ez", expected, 1e-4, 2).real == pytest.approx(expected, rel=5e-3)
    assert closure(results) < 1e-3
    assert_invariants(results, 1e-8 if "solver" in settings else 1e-12)
    if not settings:
        assert results.record["steps"] <= run(copper_block(0), 3e-9, 60).record["steps"] + 8
    run(copper_block(**settings), 1.5e-9, 30, shared_path, **keys)
    resumed = run(copper_block(**settings), 3e-9, 60, shared_path, resume=True, **keys)
    assert resumed["a.Ez"] == pytest.approx(results["a.Ez"], abs=1e-5)
    assert resumed["energy_in.ohmic.block.fields"] == pytest.approx(results["energy_in.ohmic.block.fields"], abs=1e-17)


def leaky_capacitor(conductivity, potential="1", **settings):
    """A layer with ε = 3 that conducts, and a gap of vacuum as thick."""
    mesh = femom.box_mesh([2.0], [8], regions={"layer": {"x": [0, 1]}})
    materials = {"layer": Material(permittivity=3, conductivity=conductivity)}
    walls = {"left": Boundary(potential=potential)}
    return femom.Simulation(mesh, fields=Electrostatic(), materials=materials, boundaries=walls, order=2, **settings)


@pytest.mark.two_ranks
def test_a_leaky_capacitor_charges_its_interface_at_the_maxwell_wagner_rate(shared_path):
    results = run(leaky_capacitor(2), 4.0, 4, probes={"a": [1.0]})
    left = np.exp(-results["time"] / 2) / 4
    assert results["a.potential"] == pytest.approx(1 - left, abs=1e-6)
    assert results["energy_in.ohmic.layer.fields"] == pytest.approx(2 * left**2 - 1 / 8, abs=1e-6)
    assert results["charge_on.left"] == pytest.approx(3 * left, abs=3e-6)
    assert closure(results) < 1e-5 and results["gauss_residual"].max() < 1e-13
    run(leaky_capacitor(2), 2.0, 2, shared_path, probes={"a": [1.0]})
    assert_same_columns(results, run(leaky_capacitor(2), 4.0, 4, shared_path, probes={"a": [1.0]}, resume=True), 1e-9)


@pytest.mark.parametrize("conductivity", [40, 4e3, 4e10])
def test_a_driven_resistor_lags_at_the_step_of_its_source(conductivity):
    results = run(leaky_capacitor(conductivity, "cos(t)"), 10.0, 10, probes={"a": [1.0]})
    drop = 1j / (conductivity + 4j)
    time = results["time"][2:]
    assert 1 - results["a.potential"][2:] / np.cos(time) == pytest.approx(
        (drop * np.exp(1j * time)).real / np.cos(time), rel=2e-2, abs=1e-7 * (conductivity > 1e8)
    )
    assert closure(results) < 1e-3 and results.record["steps"] < 150


@pytest.mark.parametrize(
    ("fields", "settings"),
    [
        (Maxwell, {}),
        pytest.param(Electrostatic, {}, marks=LONG),
        pytest.param(Maxwell, {"scheme": "imex"}, marks=LONG),
        pytest.param(Maxwell, {"implicit_oscillations": True}, marks=LONG),
        pytest.param(Maxwell, {"implicit_oscillations": True, "scheme": "imex"}, marks=LONG),
        pytest.param(Electrostatic, {"implicit_oscillations": True}, marks=LONG),
    ],
)
@pytest.mark.filterwarnings("ignore:time.implicit_oscillations leaves")
def test_a_collisional_plasma_drives_a_current_through_a_conductor(fields, settings):
    """With stiff drag and stiff conduction, a push moves the charge at u = q E0/(m ν), and E = −J/σ holds it back."""
    drag = femom.Collision("gas", kind="gas", species=["e"], rate=500)
    simulation = femom.Simulation(
        ring(6),
        [electrons()],
        fields(external_E=["1e-3*sin(x)"]),
        materials={"default": Material(permittivity=2, conductivity=1e3)},
        collisions=[drag],
        **settings,
    )
    results = run(simulation, 8.0, 4, probes={"a": [1.3]})
    current = 1e-3 * np.sin(1.3) / 500
    assert results["a.Ex"][1:] == pytest.approx(-current / 1e3, rel=0.02)
    assert results.record["steps"] < 200
    assert_invariants(results)


@LONG
def test_a_copper_wall_whose_skin_is_resolved_gives_a_cavity_its_quality():
    """A gap L with one lossy wall has Q = L/δ. The cells in the copper are small, so light must be implicit."""
    frequency = np.pi * si.c / 0.1
    depth = np.sqrt(2 / (frequency * si.mu_0 * 5.8e7))
    line = firedrake.IntervalMesh(16, 2.0)
    places = line.coordinates.dat.data
    places[:] = np.where(places <= 1, 0.1 * places, 0.1 + (places - 1) * 8 * depth)
    simulation = femom.Simulation(
        line,
        fields=Maxwell(E=[0, "sin(pi*x/0.1)*(x < 0.1)"]),
        materials={"default": Material(conductivity="5.8e7*(x > 0.1)")},
        units="si",
        scheme="imex",
        step=0.05 / frequency,
    )
    results = run(simulation, 16 * np.pi / frequency, 2)
    for lost in (-np.diff(results["energy"])[-1], -np.diff(results["energy_in.ohmic.default.fields"])[-1]):
        assert 8 * np.pi * results["energy"][1] / lost == pytest.approx(0.1 / depth, rel=1e-3)
    assert "cells per skin depth of materials.default" in simulation.describe()
