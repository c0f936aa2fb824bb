"""Walls that take the outgoing half of a fluid's distribution."""

import json

import numpy as np
import pytest
from scipy.special import erf
from support import TAU, assert_invariants, assert_same_columns, electrons, run, warned

import femom

WALLS = {"default": femom.Boundary(species="absorb")}


def slab(walls=WALLS, cells=16, **keys):
    gas = femom.Fluid("g", charge=0, mass=3, density=2, thermal_speed=0.5, closure="warm", **keys)
    mesh = femom.box_mesh([2.0], [cells])
    return femom.Simulation(mesh, [gas], femom.Prescribed(), boundaries=walls, momentum_dimensions=1)


def test_gas_leaves_a_slab_at_the_free_molecular_rate():
    """By t = 3 more than half has left."""
    results = run(slab(degree=12), 3.0, 6)
    a = 4 / results["time"][1:]
    left = erf(a / np.sqrt(2)) - np.sqrt(2 / np.pi) * (1 - np.exp(-(a**2) / 2)) / a
    assert results["g.mass"][1:] == pytest.approx(12 * left, rel=0.01)
    assert abs(results["energy_residual"]).max() < 1e-13 and abs(results["g.mass_residual"]).max() < 1e-12


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("dimension", "keys"),
    [
        (2, {"closure": "five-moment"}),
        pytest.param(2, {"closure": "five-moment", "adiabatic_index": 1}, marks=pytest.mark.long),
        pytest.param(2, {"closure": "warm", "degree": 4, "relativistic": True}, marks=pytest.mark.long),
        pytest.param(2, {"degree": 2}, marks=pytest.mark.long),
        pytest.param(3, {"closure": "warm", "degree": 2}, marks=pytest.mark.long),
        pytest.param(3, {"closure": "warm", "degree": 3}, marks=pytest.mark.long),
    ],
)
def test_a_maxwellian_loses_its_thermal_flux_with_twice_its_temperature(dimension, keys):
    import firedrake

    mesh = firedrake.UnitSquareMesh(2, 2) if dimension == 2 else firedrake.UnitCubeMesh(1, 1, 1)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ np.linalg.qr(np.eye(dimension) + 0.7)[0]
    gas = femom.Fluid("g", charge=0, mass=3, density=2, thermal_speed=0.01, **keys)
    order = 1 if "closure" in keys else 4
    results = run(femom.Simulation(mesh, [gas], femom.Prescribed(), boundaries=WALLS, order=order), 1e-3, 1)
    lost = 2 * dimension * 2 * 0.01 / np.sqrt(TAU) * 1e-3
    assert results["mass_in.default.g"][-1] == pytest.approx(-3 * lost, rel=1e-3)
    assert results["energy_in.default.g"][-1] == pytest.approx(-2 * 3e-4 * lost, rel=1e-3)
    assert abs(results["energy_residual"]).max() < 1e-6 * 3e-4 * lost


def test_an_isothermal_atmosphere_escapes_at_jeans_rate():
    """The wall is 4 T above the ground. The half-range flux of the drifting gas there would be 1.5 times as large."""
    gas = electrons("exp(-4*x)", closure="five-moment", adiabatic_index=1, thermal_speed=0.5)
    walls, gravity = {"right": femom.Boundary(species="absorb")}, femom.Prescribed(E=[1.5])
    simulation = femom.Simulation(femom.box_mesh([1], [12]), [gas], gravity, boundaries=walls, momentum_dimensions=1)
    results = run(simulation, 40.0, 2)
    rate = np.log(results["e.mass"][1] / results["e.mass"][2]) / 20
    assert rate == pytest.approx(0.5 / np.sqrt(TAU) * 4 / np.expm1(4), rel=0.02)
    assert abs(results["energy_residual"]).max() < 1e-10 * results["energy"][0]


@pytest.mark.long
@pytest.mark.parametrize(("mach", "field"), [(0, 1), (0.6, -1), (2, 1)])
def test_gas_that_is_at_rest_or_attracted_or_fast_loses_its_outgoing_half(mach, field):
    gas = electrons(closure="five-moment", adiabatic_index=1, thermal_speed=0.5, velocity=[0.5 * mach])
    walls, force = {"right": femom.Boundary(species="absorb")}, femom.Prescribed(E=[field])
    simulation = femom.Simulation(femom.box_mesh([1], [2]), [gas], force, boundaries=walls, momentum_dimensions=1)
    results = run(simulation, 1e-6, 1)
    flux = 0.5 * (np.exp(-(mach**2) / 2) / np.sqrt(TAU) + mach * (1 + erf(mach / np.sqrt(2))) / 2)
    assert results["mass_in.right.e"][-1] == pytest.approx(-1e-6 * flux * results["e.mass"][0], rel=1e-4)


def test_a_cold_beam_leaves_by_one_wall_and_the_other_returns_nothing():
    beam = femom.Fluid("b", charge=-2, mass=3, density=1e-6, velocity=[0.5])
    simulation = femom.Simulation(femom.box_mesh([2.0], [16]), [beam], boundaries=WALLS, momentum_dimensions=1)
    results = run(simulation, 2.0, 2)
    assert results["b.mass"] == pytest.approx([6e-6, 4.5e-6, 3e-6], rel=1e-4)
    assert_invariants(results)


@pytest.mark.parametrize("forgotten", ["marker", "physics"])
def test_a_checkpoint_from_when_absorb_meant_open_resumes(tmp_path, forgotten):
    keys = {"cells": 4, "degree": 2}
    first = run(slab({"default": femom.Boundary(species="open")}, **keys), 0.5, 1, tmp_path)
    assert first["g.mass"] == pytest.approx(12)
    with pytest.raises(femom.InputError, match="open, not absorb"):
        run(slab(**keys), 1.0, 2, tmp_path, resume=True)
    for path in tmp_path.glob("checkpoints/*/manifest.json"):
        manifest = json.loads(path.read_text())
        del (manifest if forgotten == "physics" else manifest["physics"]["entries"])[
            "physics" if forgotten == "physics" else "absorb differs from open"
        ]
        path.write_text(json.dumps(manifest))
    with warned(*["meant the same"] * (1 if forgotten == "physics" else 2)):
        assert run(slab(**keys), 1.0, 2, tmp_path, resume=True)["g.mass"][-1] < 11.5


def test_a_run_resumes(tmp_path):
    run(slab(degree=2), 0.5, 1, tmp_path)
    assert_same_columns(run(slab(degree=2), 1.0, 2), run(slab(degree=2), 1.0, 2, tmp_path, resume=True), 1e-12)
