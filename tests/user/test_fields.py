"""Fields that a user declares, against the dispersion relations of their linear waves."""

import numpy as np
import pytest
from firedrake import dx, exp, grad, inner
from support import assert_same_columns, measured_frequency, ring, run

import femom

pytestmark = pytest.mark.two_ranks
PUSHED = femom.Law(G=["ux"], F=["-2*phi_x"])


def screened(state, w):
    return ((state["d.density"] - state["phi"] / 0.5**2) * w - inner(grad(state["phi"]), grad(w))) * dx


def boltzmann(state, w):
    return ((state["d.density"] - exp(state["phi"])) * w - inner(grad(state["phi"]), grad(w))) * dx


def dust(kind, equation, **keys):
    species = kind("d", mass=3, law=PUSHED, density=1.5, velocity=["1e-3*sin(x)"], **keys)
    return femom.Simulation(ring(12), [species], [femom.Field("phi", equation)], order=3, momentum_dimensions=1)


@pytest.mark.parametrize(("equation", "screening"), [(screened, 4), (boltzmann, 1.5)], ids=["yukawa", "boltzmann"])
def test_a_fluid_has_screened_sound(equation, screening):
    """ω² = 2 n k²/(k² + κ²), where κ² is the slope of the screening charge in φ."""
    simulation, frequency = dust(femom.Fluid, equation), np.sqrt(3 / (1 + screening))
    assert femom.dispersion(simulation, 1.0).real.max() == pytest.approx(frequency, rel=1e-8)
    results = run(simulation, 10, 40, probes={"a": [1.0]})
    assert measured_frequency(results, "a.d.v_x", frequency, 1e-3) == pytest.approx(frequency, rel=2e-3)


def test_particles_have_screened_sound():
    """A kernel of about a cell's width weakens the force by less than (k h)²/4."""
    simulation = dust(femom.Particles, screened, count=480)
    results, frequency = run(simulation, 10, 40, probes={"a": [0.3]}), np.sqrt(3 / 5)
    wave = {"time": results["time"], "phi": results["a.phi"] - 1.5 / 4}
    assert measured_frequency(wave, "phi", frequency, 1e-3) == pytest.approx(frequency, rel=0.035)


def scent(implicit):
    def diffusion(state, w):
        return ((state["d.density"] - state["c"]) * w - 2 * inner(grad(state["c"]), grad(w))) * dx

    field = femom.Field("c", diffusion, evolving=True, initial="cos(x)", implicit=implicit)
    species = femom.Fluid("d", mass=3, law=femom.Law(G=["ux"], F=["0"]), density=1.5)
    return femom.Simulation(ring(12), [species], [field], order=3, momentum_dimensions=1)


def test_an_evolving_field_diffuses_explicitly_or_implicitly():
    runs = [run(scent(implicit), 1, 20, probes={"a": [0.3]}) for implicit in (False, True)]
    for results in runs:
        time = results["time"]
        assert results["a.c"] == pytest.approx(1.5 * (1 - np.exp(-time)) + np.cos(0.3) * np.exp(-3 * time), abs=1e-3)
    assert runs[1].record["steps"] < runs[0].record["steps"] / 2


def test_an_evolving_field_resumes(shared_path):
    whole = scent(False).run(0.2, every=0.05, probes={"a": [0.3]}, progress=False)
    for until, resume in (0.1, False), (0.2, True):
        parts = scent(False).run(until, shared_path / "o", every=0.05, probes={"a": [0.3]}, resume=resume)
    assert_same_columns(whole, parts, 1e-9)
