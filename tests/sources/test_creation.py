"""Sources that create fluids, against the solutions of their rate equations."""

import numpy as np
import pytest
from support import ELECTRONS, TAU, assert_invariants, electrons, ring, run, warned

import femom

LONG = pytest.mark.long
WALLS = {"default": femom.Boundary(species="absorb")}


def fed(source, mesh=None, density=2, walls=None, settings=(), **keys):
    gas = femom.Fluid("g", charge=0, mass=3, density=density, **keys)
    sources, settings = [femom.Source("feed", species=["g"], **source)], {"momentum_dimensions": 2, **dict(settings)}
    return femom.Simulation(mesh or ring(2), [gas], femom.Prescribed(), sources=sources, boundaries=walls, **settings)


@pytest.mark.parametrize("density", [2, 0], ids=["filled", "empty"])
@pytest.mark.parametrize(
    "keys",
    [
        {"degree": 0},
        {"closure": "five-moment", "adiabatic_index": 2, "thermal_speed": 0.1},
        pytest.param({"degree": 2, "thermal_speed": 0.1}, marks=LONG),
        pytest.param({"closure": "warm", "degree": 2, "thermal_speed": 0.1}, marks=LONG),
        {"closure": "warm", "degree": 5, "thermal_speed": 0.1},
    ],
    ids=["cold", "five", "exact", "ten", "warm"],
)
def test_what_is_born_mixes_its_momentum_and_energy_with_what_is_there(keys, density):
    warm = "thermal_speed" in keys
    source = {"rate": "0.8*t", "velocity": [-0.2, 0.1], "temperature": 0.12 * warm}
    results = run(fed(source, density=density, velocity=[0.3], **keys), 3.0, 3, probes={"a": [1.0]})
    born = 0.4 * results["time"] ** 2
    momentum = np.array([0.3 * density - 0.2 * born, 0.1 * born])
    assert results["g.mass"] == pytest.approx(3 * TAU * (density + born), rel=1e-10)
    assert results["mass_in.feed.g"] == pytest.approx(3 * TAU * born, rel=1e-10)
    assert [results["momentum_x"], results["momentum_y"]] == pytest.approx(3 * TAU * momentum, abs=1e-5)
    if warm:
        assert results["energy_in.feed.g"] == pytest.approx(TAU * born * (1.5 * 0.05 + 0.12), rel=1e-5)
    assert abs(results["energy_residual"]).max() < 1e-5 * results["energy"].max()


def test_a_cold_beam_that_starts_late_in_vacuum_reaches_its_steady_flux():
    source = {"rate": "(t > 1)*max(0, 1 - (x - 2)^2)^2", "velocity": [0.5]}
    simulation = fed(source, femom.box_mesh([6.0], [24]), 0, WALLS)
    results = run(simulation, 15.0, 15)
    assert simulation.evaluate("g.density", [[4.0], [5.5]]) == pytest.approx(16 / 15 / 0.5, rel=1e-3)
    assert np.diff(results["mass_in.default.g"])[-1] == pytest.approx(-3 * 16 / 15, rel=1e-3)
    assert abs(results["energy_residual"]).max() < 1e-10 and abs(results["g.mass_residual"]).max() < 1e-11


def avalanche(rate="0.3*e.density", **settings):
    species = [
        electrons("1 + 0.1*cos(x)", closure="five-moment", thermal_speed=0.1, velocity=[0.02]),
        femom.Fluid("i", charge=2, mass=50, density=0),
    ]
    source = femom.Source("ionisation", species=["e", "i"], rate=rate, temperature={"e": "e.temperature"})
    return femom.Simulation(ring(), species, sources=[source], momentum_dimensions=1, **settings)


@pytest.mark.two_ranks
def test_an_avalanche_grows_under_gauss_law_and_resumes(shared_path):
    results = run(avalanche(), 4.0, 4)
    growth = 0.75 * TAU * np.exp(0.3 * results["time"])
    assert results["e.mass"] == pytest.approx(3 * growth, rel=1e-7)
    assert results["i.mass"] == pytest.approx(50 * (growth - growth[0]), rel=1e-7)
    assert abs(results["charge_in.ionisation"]).max() < 1e-12
    assert abs(results["energy_residual"]).max() < 1e-5 * results["energy"][-1]
    assert_invariants(results)
    assert results.record["case"]["sources"]["ionisation"]["species"] == ["e", "i"]
    run(avalanche(), 2.0, 2, shared_path)
    with pytest.raises(femom.InputError, match="sources.ionisation.rate"):
        run(avalanche("0.4*e.density"), 4.0, 4, shared_path, resume=True)
    resumed = run(avalanche(), 4.0, 4, shared_path, resume=True)
    assert abs(resumed["charge_in.ionisation"]).max() < 1e-11
    for name in results.diagnostics:  # the charges cancel, and the residuals are round-off or the scheme's error
        if not any(word in name for word in ("charge", "residual", "div_b", "gauss")):
            assert resumed[name] == pytest.approx(results[name], rel=1e-10, abs=1e-11), name


@LONG
@pytest.mark.parametrize("settings", [{"kernels": "assembled"}, {"scheme": "imex"}, {"implicit_oscillations": True}])
def test_other_paths_give_the_same_avalanche(settings):
    first, second = (run(avalanche(step=0.02, **each), 1.0, 2) for each in ({}, settings))
    for column in ("energy_electric", "e.energy", "i.energy", "i.mass", "energy_in.ionisation.e"):
        assert second[column] == pytest.approx(first[column], rel=1e-11 if "kernels" in settings else 1e-4)
    assert_invariants(second)
    assert {"e/ionisation", "i/ionisation"} <= set(avalanche(**settings).forms())


def test_charge_that_is_born_between_conductors_brings_its_field_energy():
    heavy = femom.Fluid("i", charge=2, mass=1e12, density=0)
    simulation = femom.Simulation(
        femom.box_mesh([3.0], [4]),
        [heavy],
        femom.Electrostatic(background="none"),
        sources=[femom.Source("beam", species="i", rate=0.5)],
        momentum_dimensions=1,
    )
    results = run(simulation, 2.0, 2)
    assert results["charge_in.beam"] == pytest.approx(3 * results["time"])
    assert results["energy_in.beam.i"] == pytest.approx(results["time"] ** 2 * 27 / 24)
    assert abs(results["energy_residual"]).max() < 1e-9


@LONG
@pytest.mark.parametrize("keys", [{"degree": 0}, {"closure": "five-moment", "thermal_speed": 0.3}])
def test_a_manufactured_solution_converges_with_a_source(keys):
    source = {"rate": "0.5*g.density^2*(1 + sin(x + t))", "velocity": ["0.3*cos(x)"]}
    known = {"g.density": "2 + 0.3*sin(x - t)", "g.v_x": "0.2 + 0.1*cos(x + t)"}
    known |= {"g.S_xx": "1 + 0.1*cos(x)"} if "closure" in keys else {}
    simulation = fed(source, ring(), settings={"momentum_dimensions": 1}, **keys)
    assert femom.converge(simulation, 0.5, levels=4, manufactured=known).final_orders["g.density"] > 2.7


def test_dispersion_and_equations_know_sources():
    """With ∂t n = ν n and births at rest, a density ripple grows at ν, and the velocity decays at ν."""
    roots = femom.dispersion(fed({"rate": "0.3*g.density"}), 1.0)
    assert sorted(roots.imag) == pytest.approx([-0.3, -0.3, 0.3])
    text = femom.equations(0, source=True)
    assert "d_t(n) = S_0 - " in text and "- S_0*v_x/n" in text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rate": -1}, "sources.s.rate"),
        ({"rate": "cos(x)"}, "cannot be negative"),
        ({"rate": "1 - t"}, "at t = 1.* cannot be negative"),
        ({"temperature": "cos(x)"}, "temperature falls"),
        ({"rate": None}, "needs the key rate"),
        ({"species": ["e", "ion"]}, "unknown species 'ion'"),
        ({"rate": "gas.density"}, "unknown species 'gas'"),
        ({"rate": "density"}, "Write e.density"),
        ({"species": ["e"]}, "net charge"),
        ({"velocity": [0, 1]}, "momentum_dimensions"),
    ],
)
def test_bad_input_gets_one_message(keys, message):
    with pytest.raises(femom.InputError, match=message):
        source = femom.Source("s", **{"species": ["e", "i"], "rate": 1, **keys})
        species = [electrons(closure="five-moment", thermal_speed=0.1), femom.Fluid("i", charge=2, mass=50)]
        run(femom.Simulation(ring(2), species, sources=[source], momentum_dimensions=1), 2.0)


def test_sources_may_cancel_each_others_charge_and_warn_of_what_is_unused():
    species = [electrons(), femom.Fluid("i", charge=-2 * ELECTRONS["charge"], mass=50)]
    sources = [
        femom.Source("a", species="e", rate="2*e.density*i.density", temperature=0.1),
        femom.Source("b", species="i", rate="i.density*e.density"),
    ]
    with warned("sources.a.temperature has no effect"):
        femom.Simulation(ring(2), species, femom.Electrostatic(), sources=sources)
    with pytest.raises(femom.InputError, match="no conducting wall"):
        femom.Simulation(ring(2), species, femom.Electrostatic(), sources=sources[:1])
