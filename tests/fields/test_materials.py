"""Permittivity and permeability, against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import (
    assert_invariants,
    electrons,
    measured_frequency,
    modes,
    nearest,
    public_mesh,
    ring,
    run,
    slope,
    warned,
)

import femom
from femom import Boundary, Material, Maxwell


def halves(cells, length=2.0):
    return femom.box_mesh([length], [cells], regions={"slab": {"x": [length / 2, length]}})


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", ["rk4", pytest.param("imex", marks=pytest.mark.long)])
def test_a_pulse_splits_as_fresnel_says_and_both_walls_match_their_media(scheme):
    """It enters in one medium, with the impedance 1/2, and goes on in one with 2/3."""
    materials = {"default": Material(permittivity=4), "slab": Material(permittivity=4.5, permeability=2)}
    walls = {"left": Boundary(incoming=[0, "exp(-(t - 3)^2/0.5)"]), "right": Boundary(fields="absorbing")}
    simulation = femom.Simulation(halves(40, 4.0), boundaries=walls, materials=materials, scheme=scheme, step=0.025)
    results = run(simulation, 18.0, 36, probes={"a": [0.5], "b": [3.0]})
    time, reflected = results["time"], (2 / 3 - 1 / 2) / (2 / 3 + 1 / 2)

    def pulse(delay):
        return np.exp(-((time - 3 - delay) ** 2) / 0.5)

    assert results["a.Ey"] == pytest.approx(pulse(1) + reflected * pulse(7), abs=1e-3)
    assert results["b.Ey"] == pytest.approx((1 + reflected) * pulse(7), abs=1e-3)
    sent = 2 * np.sqrt(np.pi / 4)
    assert results["energy_in.left.incoming"][-1] == pytest.approx(sent, rel=1e-6)
    assert results["energy_in.right.fields"][-1] == pytest.approx(-sent * (1 - reflected**2), rel=1e-3)
    assert abs(results["energy_residual"]).max() < 1e-3 * sent


def part_plasma_frequency():
    """The lowest with ωp = 1 up to x = 1, and ε = 3 and μ = 1.5 from there to 2."""

    def mismatch(omega):
        inside, outside = np.emath.sqrt(omega**2 - 1), omega * 4.5**0.5
        return (inside / np.tan(inside)).real + outside / np.tan(outside) / 1.5

    return brentq(mismatch, 0.6, 1.4)


def part_plasma(cells, order, **settings):
    omega = part_plasma_frequency()
    inside, outside = abs(omega**2 - 1) ** 0.5, omega * 4.5**0.5
    assert omega > 1
    mode = f"1e-6*where(x < 1, sin({inside}*x)/sin({inside}), sin({outside}*(2 - x))/sin({outside}))"
    materials = {"slab": Material(permittivity=3, permeability=1.5, plasma=False)}
    simulation = femom.Simulation(
        halves(cells),
        [electrons()],
        Maxwell(E=[0, mode]),
        materials=materials,
        order=order,
        **settings,
    )
    results = run(simulation, 12.0, 60, probes={"a": [0.8]})
    assert_invariants(results)
    return abs(measured_frequency(results, "a.Ey", omega, 1e-5) / omega - 1)


def test_a_cavity_of_plasma_and_dielectric_converges_to_its_root_at_twice_the_order():
    errors = [part_plasma(cells, 2, step=0.02) for cells in (4, 8)]
    assert errors[-1] < 1e-4 and slope([2, 1], errors) > 3.8


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        {"scheme": "imex"},
        {"scheme": "adaptive"},
        {"conserve_energy": True},
        {"solver": "iterative"},
        {"kernels": "assembled"},
        {"implicit_oscillations": True},
        {"implicit_oscillations": True, "scheme": "imex", "step": 0.05},
    ],
)
def test_every_scheme_finds_that_root(settings):
    assert part_plasma(8, 3, **settings) < 2e-5


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_graded_medium_has_the_mode_of_eulers_equation(solver):
    """With ε = 1/(1 + x)², E = √(1 + x) sin(k ln(1 + x)) has ω² = k² + 1/4."""
    k = np.pi / np.log(2)
    fields, materials = (
        Maxwell(E=[0, f"sqrt(1 + x)*sin({k}*log(1 + x))"]),
        {"default": Material(permittivity="(1+x)^-2")},
    )
    simulation = femom.Simulation(femom.box_mesh([1.0], [8]), fields=fields, materials=materials, solver=solver)
    results = run(simulation, 2.0, 20, probes={"a": [0.4]})
    assert results["a.Ey"] == pytest.approx(results["a.Ey"][0] * np.cos(np.hypot(k, 0.5) * results["time"]), abs=2e-4)
    assert results["energy"] == pytest.approx(np.log(2) / 4, rel=1e-5)


def test_static_fields_stay_at_an_interface_and_a_coil_fills_its_core():
    """H = 1 between two sheets of current. D is the same on both sides, and so is the normal B."""
    coil = femom.Antenna("coil", [0, "4*((x < 0.25) - (x > 1.75))"])
    materials = {"slab": Material(permittivity=5, permeability=300)}
    fields = Maxwell(E=["where(x < 1, 1, 0.2)"], B=[0.7], antennas=[coil], self_field=True)
    results = run(
        femom.Simulation(
            halves(8), fields=fields, materials=materials, boundaries={"default": Boundary(fields="open")}
        ),
        1.0,
        1,
        probes={"a": [0.6], "b": [1.4]},
    )
    assert results["b.Bz"] == pytest.approx(300 * results["a.Bz"]) and abs(results["a.Bz"][0]) > 1e-3
    assert results["a.Bz"][1] == pytest.approx(results["a.Bz"][0])
    assert results["b.Ex"] == pytest.approx(0.2) and results["b.Bx"] == pytest.approx(0.7)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:fields.E does not match")
def test_palaces_teflon_cylinder_has_its_frequencies_and_quality():
    mesh = femom.load_mesh(public_mesh("palace_cylinder_tet.msh"), scale=0.01)
    published = 2e9 * np.pi * np.array([2.904770, 2.922855, 3.469124])
    teflon = Material(permittivity=2.08, conductivity=f"4e-4*2.08*eps0*{published[0]}")
    radial = "(1 - (x^2 + y^2)/0.0274^2)"
    fields = Maxwell(E=[f"{radial}*sin(pi*z/0.0548)", 0, f"{radial}*(1 + cos(pi*z/0.0548))"])
    simulation = femom.Simulation(mesh, fields=fields, materials={"default": teflon}, units="si", order=3)
    results = run(simulation, 3e-9, 300, probes={"axis": [0, 0, 0.0274], "off": [0, 0, 0.012]})
    for column, expected in zip(("axis.Ez", "axis.Ex", "off.Ez"), published):
        frequencies, strengths = modes(results["time"], results[column], 1e-9)
        found = nearest(frequencies[strengths > 0.03], expected)
        assert found.real == pytest.approx(expected, rel=1e-3)
        if column != "axis.Ex":  # the mesh splits that pair, and their slow beat looks like a decay
            assert found.real / (-2 * found.imag) == pytest.approx(2500 * expected / published[0], rel=0.02)
    assert results["energy"][-1] == pytest.approx(results["energy"][0] * np.exp(-published[0] * 3e-9 / 2500), rel=4e-4)
    assert_invariants(results)


@pytest.mark.parametrize(
    ("materials", "message"),
    [
        (lambda: {"slap": Material()}, "no region 'slap'.*The regions are: .*slab"),
        (lambda: {"slab": Material(permittivity=0)}, "permittivity is 0, but must be positive"),
        (lambda: {"slab": Material(permeability="1.5 - x")}, r"materials.slab.permeability is -.* must be positive"),
        (lambda: {"slab": Material(conductivity=-1)}, "conductivity is -1, but must be zero or more"),
        (lambda: {"default": Material(conductivity="sqrt(x - 1)")}, "default.conductivity is nan"),
        (lambda: {"slab": Material(permittivity="1 + t")}, "cannot change in time"),
        (lambda: {"slab": Material(), 1: Material()}, "materials.slab and materials.1 fill the same cells"),
        (lambda: {"slab": 2.0}, "must map"),
    ],
)
def test_bad_materials_are_refused(materials, message):
    with pytest.raises(femom.InputError, match=message):
        femom.Simulation(halves(4), materials=materials())


def test_a_formula_counts_only_in_its_region_and_only_where_it_can_act():
    femom.Simulation(halves(4), materials={"slab": Material(permittivity="sqrt(x - 0.9)")})
    with pytest.raises(femom.InputError, match="cannot act on fields that are prescribed"):
        femom.Simulation(halves(4), [electrons()], femom.Prescribed(), materials={"slab": Material(permittivity=2)})
    with warned("permeability has no effect"):
        femom.Simulation(halves(4), fields=femom.Electrostatic(), materials={"slab": Material(permeability=2)})


def test_the_dispersion_relation_knows_a_uniform_material_and_refuses_others():
    """Across k, ε ω² + i σ ω = ωp² + k²/μ. Along it, k drops out."""
    lossy = Material(permittivity=2, permeability=1.5, conductivity=0.4)
    found = femom.dispersion(femom.Simulation(ring(4), [electrons()], materials={"default": lossy}), 3.0)
    for constant in (1, 1 + 9 / 1.5):
        for root in np.roots([2, 0.4j, -constant]):
            assert nearest(found, root) == pytest.approx(root)
    found = femom.dispersion(
        femom.Simulation(ring(4), [electrons()], materials={"default": Material(permittivity=4)}), 3
    )
    assert nearest(found, 0.5) == pytest.approx(0.5)
    with pytest.raises(femom.InputError, match="materials differ from place to place"):
        femom.dispersion(femom.Simulation(halves(4), [electrons()], materials={"slab": lossy}), 3.0)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("axis", [None, "x"])
def test_a_manufactured_solution_converges_in_a_medium_that_varies(axis):
    graded = Material(permittivity="2 + sin(2*x + y)", permeability="1 + x*y", conductivity="exp(-x)")
    mesh = femom.box_mesh([1.0, 1.0], [3, 3], origin=[0, 0.5], jitter=0.2, axisymmetric=axis)
    # Near the stable step, Runge-Kutta's error at the driven walls would hide the order in space.
    simulation = femom.Simulation(mesh, materials={"default": graded}, order=3, step=1e-3)
    solution = {"Ex": "sin(2*y - t)", "Ey": "cos(x + y + t)", "Ez": "x*sin(y + t)", "Bz": "cos(2*x - y + t)"}
    study = femom.converge(simulation, 0.3, levels=3, manufactured=solution)
    assert min(study.final_orders[name] for name in solution) > 2.7


@pytest.mark.long
@pytest.mark.two_ranks
def test_a_manufactured_solution_converges_across_a_jump_in_the_medium():
    materials = {"slab": Material(permittivity=3, permeability=2, conductivity=0.4)}
    simulation = femom.Simulation(halves(4), materials=materials, order=3, step=1e-3)
    solution = {"Ey": "cos(x + t)", "Bz": "cos(2*x + t)"}
    study = femom.converge(simulation, 0.3, levels=3, manufactured=solution)
    assert min(study.final_orders[name] for name in solution) > 2.7
