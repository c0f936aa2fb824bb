"""Sources that create particles."""

import numpy as np
import pytest
from support import TAU, assert_invariants, electrons, ring, run

import femom


def test_particles_are_born_where_and_as_the_source_says():
    gas = femom.Particles("g", charge=0, mass=3, density=0, count=40_000)
    source = femom.Source("feed", species="g", rate="2*t*exp(-(x - 3)^2)", velocity=[0.5], temperature=0.12)
    simulation = femom.Simulation(ring(), [gas], femom.Prescribed(), sources=[source], momentum_dimensions=1)
    results = run(simulation, 2.0, 2)
    born = np.sqrt(np.pi) * results["time"] ** 2
    assert results["g.mass"] == pytest.approx(3 * born, rel=1e-4)
    assert results["momentum_x"] == pytest.approx(1.5 * born, rel=0.02)
    assert results["energy_in.feed.g"] == pytest.approx((0.375 + 0.06) * born, rel=0.03)
    assert abs(results["energy_residual"]).max() < 1e-12 and abs(results["g.mass_residual"]).max() < 1e-12
    x = np.linspace(0, TAU, 200)
    density = simulation.evaluate("g.density", x[:, None])
    assert x @ density / density.sum() == pytest.approx(3 + 0.5 * 2 / 3, abs=0.04)


def discharge(kind, fields, comm=None):
    keys = {"count": 400} if kind is femom.Particles else {"closure": "five-moment"}
    species = [
        electrons(kind=kind, thermal_speed=0.3, **keys),
        femom.Particles("i", charge=2, mass=50, density=0.75, count=200),
    ]
    rate = "0.075*(1 + cos(x))" if kind is femom.Particles else "0.1*e.density"
    source = femom.Source("ionisation", species=["e", "i"], rate=rate, temperature={"e": 0.2})
    return femom.Simulation(ring(comm=comm), species, fields(), sources=[source], momentum_dimensions=1)


@pytest.mark.long
@pytest.mark.two_ranks(slow=True)
@pytest.mark.parametrize(("kind", "fields"), [(femom.Fluid, femom.Electrostatic), (femom.Particles, femom.Maxwell)])
def test_ionisation_keeps_charge_and_energy_on_any_ranks_and_through_a_checkpoint(kind, fields, shared_path):
    from mpi4py import MPI

    results = run(discharge(kind, fields, MPI.COMM_SELF), 4.0, 4)
    growth = np.exp(0.1 * results["time"]) if kind is femom.Fluid else 1 + 0.1 * results["time"]
    assert results["i.mass"] == pytest.approx(50 * 0.75 * TAU * growth, rel=1e-7)
    assert abs(results["charge"]).max() < 1e-11
    assert abs(results["energy_residual"]).max() < 1e-3 * results["energy"][-1]
    assert_invariants(results, 1e-11)
    run(discharge(kind, fields), 2.0, 2, shared_path)
    resumed = run(discharge(kind, fields), 4.0, 4, shared_path, resume=True)
    assert abs(resumed["charge_in.ionisation"]).max() < 1e-11
    for name in results.diagnostics:  # the charges cancel, and the residuals are round-off or the scheme's error
        if not any(word in name for word in ("charge", "residual", "div_b", "gauss")):
            assert resumed[name] == pytest.approx(results[name], rel=1e-5, abs=1e-11), name


def test_maxwell_refuses_a_fluid_as_the_partner_of_particles():
    with pytest.raises(femom.InputError, match="Make both particles"):
        discharge(femom.Fluid, femom.Maxwell)
