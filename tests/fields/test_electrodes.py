"""Electrodes, sheets of metal and floating conductors, against closed forms."""

import numpy as np
import pytest
from scipy import constants as si
from support import ELECTRONS, ROOT, assert_same_columns, electrons, run

import femom
from femom import Boundary, Electrostatic, Material

SYMMETRY = Boundary(fields="magnetic")


def gap(**options):
    """Two units long and half a unit wide, with a line across it at x = 0.5."""
    return femom.box_mesh([2.0, 0.5], [4, 2], jitter=0.2, boundaries={"sheet": {"x": 0.5}}, **options)


def test_a_layered_capacitor_in_si_follows_its_voltage_and_the_source_pays():
    mesh = femom.box_mesh([0.03], [6], regions={"glass": {"x": [0, 0.01]}})
    simulation = femom.Simulation(
        mesh,
        fields=Electrostatic(),
        materials={"glass": Material(permittivity=4)},
        boundaries={"left": Boundary(potential="50*sin(3e7*t) + 20*(t > 1.03e-7)")},
        units="si",
        order=2,
    )
    results = run(simulation, 2e-7, 4, probes={"a": [0.01]})
    voltage = 50 * np.sin(3e7 * results["time"]) + 20 * (results["time"] > 1.03e-7)
    capacitance = si.epsilon_0 / (0.01 / 4 + 0.02)
    assert results["charge_on.left"] / capacitance == pytest.approx(voltage, abs=1e-6)
    assert results["charge_on.default"] / capacitance == pytest.approx(-voltage, abs=1e-6)
    assert results["a.potential"] == pytest.approx(voltage * 8 / 9, abs=1e-9)
    assert results["energy_in.electrodes.fields"] / capacitance == pytest.approx(voltage**2 / 2, abs=1e-4)
    assert results.record["steps"] >= 60  # a tenth of a radian each
    assert simulation.function("potential").dat.data_ro.max() == pytest.approx(voltage[-1])


@pytest.mark.two_ranks
def test_a_sheet_holds_its_potential_and_screens():
    walls = {"sheet": Boundary(potential="1 + t"), "right": Boundary(potential=4), "left": Boundary()}
    simulation = femom.Simulation(gap(), fields=Electrostatic(), boundaries={**walls, "default": SYMMETRY}, order=2)
    results = run(simulation, 1.0, 1, probes={"a": [0.2, 0.1], "b": [1.3, 0.3]})
    assert results["a.Ex"] == pytest.approx([-2, -4]) and results["b.Ex"] == pytest.approx([-2, -4 / 3])
    assert results["charge_on.sheet"] == pytest.approx([0, 0.5 * (4 - 4 / 3)], abs=1e-12)


def test_a_potential_that_travels_along_a_wall_and_conductors_that_touch():
    """φ = (1 + t) x y has no Laplacian, and puts (1 + t) y on the right wall and (1 + t) x on the top."""
    wall = Boundary(potential="(1 + t)*x*y")
    errors = []
    for cells in (4, 8):
        mesh = femom.box_mesh([2.0, 1.0], [2 * cells, cells])
        simulation = femom.Simulation(mesh, fields=Electrostatic(), boundaries={"right": wall, "top": wall}, order=2)
        results = run(simulation, 0.5, 1, probes={"a": [0.7, 0.6]})
        assert results["a.potential"] == pytest.approx([0.42, 0.63])
        assert abs(results["energy_residual"]).max() < 1e-12
        assert abs(sum(results[f"charge_on.{name}"][-1] for name in ("right", "top", "default"))) < 1e-12
        errors.append(abs(results["charge_on.top"][-1] / 3 - 1))
    assert errors[1] < 0.6 * errors[0] < 0.02


def test_a_floating_sheet_divides_the_voltage_and_keeps_its_charge():
    walls = {"sheet": Boundary(floating=True, charge=0.3), "right": Boundary(potential="4*t"), "left": Boundary()}
    simulation = femom.Simulation(gap(), fields=Electrostatic(), boundaries={**walls, "default": SYMMETRY}, order=2)
    results = run(simulation, 1.0, 2, probes={"a": [0.5, 0.1]})
    assert results["a.potential"] == pytest.approx(results["time"] + 0.3 / (1 + 1 / 3))
    assert results["charge_on.sheet"] == pytest.approx(0.3)
    assert abs(results["energy_residual"]).max() < 1e-12 and results["gauss_residual"].max() < 1e-13


def test_a_charged_sheet_in_a_maxwell_run_has_its_field_and_reflects_light():
    mesh = femom.box_mesh([4.0], [24], boundaries={"sheet": {"x": 3.0}})
    pulse = "exp(-(x - 1.5)^2/0.16)"
    fields = femom.Maxwell(E=[0, pulse], B=[0, 0, pulse])
    simulation = femom.Simulation(mesh, fields=fields, boundaries={"sheet": Boundary(floating=True, charge=2)})
    results = run(simulation, 3.0, 6, probes={"a": [1.5], "b": [3.5]})
    assert results["a.Ex"] == pytest.approx(-0.5) and results["b.Ex"] == pytest.approx(1.5)
    assert results["a.Ey"][-1] == pytest.approx(-1, abs=2e-3) and abs(results["b.Ey"]).max() < 1e-6
    assert results["charge_on.sheet"] == pytest.approx(2) and results["charge_on.default"] == pytest.approx(-2)


def test_a_cloud_induces_charges_in_proportion_to_its_nearness():
    mesh, cloud = femom.box_mesh([2.0], [8]), electrons("x^2")
    for fields in (Electrostatic(background="none"), femom.Maxwell(background="none")):
        results = run(femom.Simulation(mesh, [cloud], fields, boundaries={"left": Boundary()}, order=2), 1e-3, 1)
        assert results["charge_on.left"][0] == pytest.approx(4 / 4)
        assert results["charge_on.default"][0] == pytest.approx(4 * 3 / 4)


def beam_on_a_plate(kind, fields):
    """A beam that is too heavy to be deflected much lands on a floating plate."""
    keys = {"count": 400} if kind is femom.Particles else {}
    beam = kind("b", charge=ELECTRONS["charge"], mass=3e3, density=0.1, velocity=[0.2], **keys)
    walls = {"left": Boundary(species="inflow"), "right": Boundary(floating=True, charge=0.1, species="absorb")}
    return femom.Simulation(femom.box_mesh([2.0], [8]), [beam], fields(background="none"), boundaries=walls, order=2)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (femom.Fluid, Electrostatic),
        (femom.Particles, Electrostatic),
        pytest.param(femom.Fluid, femom.Maxwell, marks=pytest.mark.long),
        pytest.param(femom.Particles, femom.Maxwell, marks=pytest.mark.long),
    ],
)
def test_a_floating_plate_collects_a_beam_also_through_a_checkpoint(kind, fields, shared_path):
    whole = run(beam_on_a_plate(kind, fields), 4.0, 4, probes={"a": [1.0]})
    assert whole["charge_on.right"] == pytest.approx(0.1 - 0.04 * whole["time"], abs=2e-3)
    assert whole["charge_on.right"] == pytest.approx(0.1 - whole["charge_in.right"], abs=1e-12)
    assert whole["a.Ex"] == pytest.approx(0.2 - whole["charge_on.right"], abs=3e-3)
    assert whole["gauss_residual"].max() < 1e-12
    assert abs(whole["energy_residual"]).max() < 0.02 * np.ptp(whole["energy_electric"])
    run(beam_on_a_plate(kind, fields), 2.0, 2, shared_path, probes={"a": [1.0]})
    resumed = run(beam_on_a_plate(kind, fields), 4.0, 4, shared_path, probes={"a": [1.0]}, resume=True)
    assert_same_columns(whole, resumed, 1e-9)


@pytest.mark.long
def test_a_floating_wire_in_a_coaxial_line_has_the_capacitance_of_the_logarithm():
    mesh = femom.load_mesh(ROOT / "meshes" / "coax.geo", scale=0.01)
    walls = {"rod": Boundary(floating=True, charge=1e-10)}
    materials = {"default": Material(permittivity=2.1)}
    simulation = femom.Simulation(mesh, fields=Electrostatic(), boundaries=walls, materials=materials, units="si")
    energy = run(simulation, 1e-9, 1)["energy_electric"][0]
    assert 1e-20 / (2 * energy) == pytest.approx(2 * np.pi * 2.1 * si.epsilon_0 / np.log(4), rel=1e-4)


@pytest.mark.parametrize(
    ("walls", "message"),
    [
        (lambda: {"sheet": Boundary(floating=True)}, "sheet cannot float, since it touches boundaries.default"),
        (lambda: {"left": Boundary(floating=True, potential=1)}, "without a given potential"),
        (lambda: {"left": Boundary(floating=True, fields="magnetic")}, "only a conductor"),
        (lambda: {"left": Boundary(charge=1)}, "Set floating = true"),
        (lambda: {"left": Boundary(potential="1/t")}, "left.potential is not finite"),
    ],
)
def test_bad_electrodes_are_refused(walls, message):
    with pytest.raises(femom.InputError, match=message):
        femom.Simulation(gap(), fields=Electrostatic(), boundaries=walls(), order=2)
