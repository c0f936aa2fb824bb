"""A current's own magnetic field, walls that keep a static field, and given fields that cannot stay."""

import numpy as np
import pytest
from firedrake import assemble
from support import DENSITY, electrons, ring, run, torus, warned

import femom

OPEN, ABSORBING = ({"default": femom.Boundary(fields=kind)} for kind in ("open", "absorbing"))


def beam(shape, **keys):
    return electrons(f"1e-3*{shape}", relativistic=True, proper_velocity=[0, 0, "sqrt(99)"], **keys)


@pytest.mark.two_ranks
@pytest.mark.parametrize("keys", [{}, {"kind": femom.Particles, "count": 2000}], ids=["fluid", "particles"])
def test_a_sheet_beam_starts_with_its_own_field(keys):
    def ratio(own):
        fields = femom.Maxwell(background="none", self_field=own)
        simulation = femom.Simulation(femom.box_mesh([2], [32]), [beam("exp(-(x - 1)^2/0.04)", **keys)], fields)
        results = run(simulation, 1, 4, probes={"a": [1.7]})
        return results["a.By"] / results["a.Ex"]

    with warned():
        assert ratio(True) == pytest.approx(np.sqrt(0.99), rel=1e-4)
    with warned("no magnetic field of its own.*fields.self_field"):
        assert np.ptp(ratio(False)) > 0.9


@pytest.mark.two_ranks
def test_a_bunch_starts_with_the_flattened_field_of_its_motion():
    """The charge cos x cos y, moving along x, has the potential ρ/(1/γ² + 1), and E = −∇φ + v (v · ∇φ)."""
    bunch = electrons("1e-6*(1 + cos(x)*cos(y))", relativistic=True, velocity=[0.8])
    with warned():
        simulation = femom.Simulation(torus(6), [bunch], femom.Maxwell(self_field=True), momentum_dimensions=2, order=5)
        results = run(simulation, 1, 2, probes={"a": [1.0, 2.0]})
    potential, phase = -2e-6 * DENSITY / 1.36, 1.0 - 0.8 * results["time"]
    across = potential * np.cos(phase) * np.sin(2.0)
    assert results["a.Ey"] == pytest.approx(across, rel=1e-3)
    assert results["a.Bz"] == pytest.approx(0.8 * across, rel=1e-3)
    uniform = 2e-6 * DENSITY * 0.8 * results["time"]  # no B can balance the mean current of a periodic box
    assert results["a.Ex"] == pytest.approx(0.36 * potential * np.sin(phase) * np.cos(2.0) + uniform, rel=2e-3)
    assert results["gauss_residual"].max() < 1e-12 and results["div_b"].max() < 1e-12


@pytest.mark.two_ranks
def test_a_wire_between_open_walls_has_the_field_of_ampere():
    """A steady field has no E. What arises is the mesh's error, of order p, so its energy is of order 2p."""
    wire = femom.Antenna("wire", [0, 0, "3*exp(-((x - 2)^2 + (y - 2)^2)/0.1)"])
    fields, shares = femom.Maxwell(antennas=[wire], self_field=True), []
    for cells in (16, 32):
        with warned():
            simulation = femom.Simulation(femom.box_mesh([4, 4], [cells] * 2), fields=fields, boundaries=OPEN, order=3)
            results = run(simulation, 1, 2)
        assert simulation.evaluate("By", [[2.6, 2.01]])[0] == pytest.approx(0.3 * (1 - np.exp(-3.6)) / 1.2, rel=1e-2)
        shares.append(results["energy_electric"][-1] / results["energy_magnetic"][-1])
    assert shares[1] < shares[0] / 2 ** (2 * 3 - 0.5)


@pytest.mark.parametrize(
    ("species", "fields"),
    [
        ([electrons(velocity=[0, "0.01*sin(x)"])], {}),
        ([electrons("1 + 0.1*cos(x)", velocity=[0.1])], {}),
        ([electrons(velocity=[0, 0, 0.1])], {}),
        ([electrons("1 + 0.5*cos(x)", name, velocity=[0, v]) for name, v in (("a", 0.1), ("b", -0.1))], {}),
        ([electrons("1 + cos(x)", velocity=[0, 0.1])], {"B": [0, 0, f"{0.2 * DENSITY}*sin(x)"]}),
    ],
    ids=["wave", "longitudinal", "uniform", "counterstreaming", "matched"],
)
def test_currents_that_lack_no_field_get_no_warning(species, fields):
    with warned():
        assert run(femom.Simulation(ring(), species, femom.Maxwell(**fields)), 0.1, 1).record["status"] == "finished"


@pytest.mark.two_ranks
@pytest.mark.parametrize("options", [{}, {"scheme": "imex", "step": 0.02}, {"kernels": "assembled"}], ids=str)
def test_an_open_wall_lets_a_pulse_out_and_keeps_the_static_field(options):
    pulse = "0.3*exp(-(x - 2)^2/0.1)"
    fields = femom.Maxwell(E=[0, f"0.2 + {pulse}"], B=[0, -0.5, f"1 + {pulse}"])
    with warned():
        simulation = femom.Simulation(femom.box_mesh([4], [24]), fields=fields, boundaries=OPEN, **options)
        results = run(simulation, 5, 2, probes={"a": [1.3]})
    assert [results[f"a.{name}"][-1] for name in ("Ey", "By", "Bz")] == pytest.approx([0.2, -0.5, 1], abs=2e-4)
    assert results["energy"][-1] == pytest.approx(2 * (0.04 + 0.25 + 1), rel=1e-5)
    assert abs(results["energy_residual"][-1]) < 1e-5


def test_an_open_wall_keeps_a_curved_field_and_shows_its_form():
    fields = femom.Maxwell(B=["y", "x", 2], E=[0, 0, 0.5])
    simulation = femom.Simulation(femom.box_mesh([1, 2], [3, 4], jitter=0.2), fields=fields, boundaries=OPEN)
    energy = run(simulation, 1, 2)["energy"]
    assert energy == pytest.approx(energy[0], rel=1e-12)
    forms = simulation.forms()
    rate = assemble(forms["E/curl"] + forms["E/wall.default"] + forms["E/wall.default.initial"])
    assert max(abs(each).max() for each in rate.dat.data_ro) < 1e-11


def test_a_run_with_open_walls_resumes(tmp_path):
    def simulation():
        fields = femom.Maxwell(B=[0, 0, "1 + exp(-(x - 2)^2/0.1)"])
        return femom.Simulation(femom.box_mesh([4], [24]), fields=fields, boundaries=OPEN)

    run(simulation(), 2, 2, tmp_path)
    assert run(simulation(), 5, 5, tmp_path, resume=True)["energy"][-1] == pytest.approx(2, rel=1e-5)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"B": [0, 0, 1]}, ['fields.B has a static part.*fields = "open".*external_B']),
        ({"E": [0, "1 + exp(-(x - 2)^2/0.1)"]}, ["fields.E has a static part"]),
        ({"B": [1, 0, "exp(-(x - 2)^2/0.1)"]}, []),
        ({"B": [0, 0, "cos(pi*x)"]}, []),
    ],
    ids=["B", "E under a pulse", "normal", "wave"],
)
def test_a_field_that_would_drain_is_reported(fields, expected):
    with warned(*expected):
        femom.Simulation(femom.box_mesh([4], [24]), fields=femom.Maxwell(**fields), boundaries=ABSORBING).forecast()


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("density", "field", "expected"),
    [
        ("1", ["0.01*sin(x)", "0.01*cos(x)"], ["Gauss's law has removed 50% of it"]),
        ("1", ["0.01*sin(x)"], ["Gauss's law has removed 100% of it"]),
        ("1 + 0.1*cos(x)", [f"{-0.2 * DENSITY}*sin(x)"], []),
        ("1 + 0.1*cos(x)", [0.01, "0.01*sin(x)"], []),
        ("1", [0, 0, "sin(40*x)"], [r"the mesh cannot hold \d+% of the energy of fields.E"]),
    ],
    ids=["half", "all", "matching", "transverse", "unresolved"],
)
def test_the_part_of_e_that_is_lost_is_reported(density, field, expected):

    with warned(*expected):
        femom.Simulation(ring(), [electrons(density)], femom.Maxwell(E=field)).forecast()
