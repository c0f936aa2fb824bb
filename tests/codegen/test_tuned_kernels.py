"""The generated C equals the assembled UFL forms, for each closure, cell type and kind of boundary."""

import numpy as np
import pytest
import sympy
from support import ROOT, electrons, world

import femom
from femom.system.compiled import Compiled
from femom.system.evaluation import Mode
from femom.system.terms import by_action

pytestmark = pytest.mark.two_ranks
PROFILE = {"velocity": ["0.2*sin(x + z)", "0.2*cos(x + y)"], "thermal_speed": "0.1 + 0.02*sin(x)", "relativistic": True}
OWN_LAW = femom.Law(
    G=lambda u, x, t: [np.tanh(u[0]) * (1 + 0.3 * np.sin(x[0] - t)), sympy.atan(u[1]) + np.cos(np.pi * x[1]) * u[0]],
    F=lambda u, x, t: -u * (u @ u) + np.exp(-(x[0] ** 2)),
    R=lambda u, x, t: u[0] ** 2 * (x[0] > 1),
    energy="ux^2 + x*t",
)
SPECIES = {
    "exact": lambda: electrons("1 + 0.1*cos(x + y)", degree=2, moments={"x": "0.01*cos(x)"}, **PROFILE),
    "warm": lambda: electrons("1 + 0.1*cos(x + y)", degree=3, closure="warm", **{**PROFILE, "relativistic": False}),
    "cold": lambda: electrons("1 + 0.1*cos(x + y)", **PROFILE),
    "law": lambda: femom.Fluid(
        "e", degree=1, law=OWN_LAW, mass=2, velocity=PROFILE["velocity"], moments={"y": "0.1*x"}
    ),
}
MESHES = {
    "interval": lambda: femom.box_mesh([3.0], [9], jitter=0.2),
    "triangle": lambda: femom.box_mesh([3.0, 2.0], [4, 3], periodic=[False, True], jitter=0.2),
    "quadrilateral": lambda: femom.box_mesh([3.0, 2.0], [4, 3], quadrilateral=True, jitter=0.2),
    "tetrahedron": lambda: femom.box_mesh([3.0, 2.0, 2.0], [2, 2, 2], jitter=0.2),
    "curved": lambda: femom.load_mesh(ROOT / "meshes" / "disc.geo", scale=2),
}
QUICK = [
    ("interval", "warm"),
    ("triangle", "exact"),
    ("quadrilateral", "law"),
    ("tetrahedron", "cold"),
    ("curved", "cold"),
]


def rate_and_totals(mesh, species, kernels):
    boundaries = (
        {}
        if mesh.curved
        else {
            "left": femom.Boundary(
                species="inflow", inflow={"e": {"density": "1 + 0.2*sin(t + y)"}}, incoming=[0, "cos(t)"]
            ),
            "right": femom.Boundary(fields="magnetic", species="open"),
        }
    )
    fields = femom.Maxwell(
        E=["0.1*sin(y)", "0.1*cos(x)"],
        B=[0, 0, "0.1*cos(x - y)"],
        external_E=["0.1*x*cos(t)"],
        antennas=[femom.Antenna("a", ["sin(t)*exp(-x^2)", "cos(x - t)"])],
    )
    study = femom.Simulation(
        mesh,
        [species],
        fields,
        boundaries=boundaries,
        order=2,
        momentum_dimensions=max(mesh.dimension, 2),
        kernels=kernels,
    )._study
    system, field, (fluid,) = study.integrator.system, study.context.field, study.context.species
    state = system.state * (1 + 0.01 * np.sin(np.arange(len(system.state))))  # jumps across every facet
    rate = system.rate(0.3, state, mode=Mode(stepping=True))  # `rhs` would leave out the budgets
    operators = [each.operator(terms) for each, terms in by_action(system.terms).items() if isinstance(each, Compiled)]
    assert {bool(why) for each in operators for why in each.fallback_reasons().values()} == {kernels != "tuned"}
    return [
        np.concatenate([rate[unknown.block] for unknown in field.unknowns]),
        fluid.block(rate),
        world().allreduce(rate[system.ledger.block]),
        fluid.whole_totals(0.3, state),
        field.momentum(),
    ]


@pytest.mark.parametrize(
    "cell, species",
    [
        pytest.param(cell, species, marks=[] if (cell, species) in QUICK else [pytest.mark.long])
        for cell in MESHES
        for species in SPECIES
    ],
)
def test_tuned_equals_assembled(cell, species):
    mesh = MESHES[cell]()
    for tuned, assembled in zip(*(rate_and_totals(mesh, SPECIES[species](), kind) for kind in ("tuned", "assembled"))):
        assert abs(tuned - assembled).max() < 1e-12 * abs(assembled).max()


def test_a_law_that_jumps_across_a_seam_is_refused():
    def build(*G):
        return femom.Simulation(MESHES["triangle"](), [femom.Fluid("e", law=femom.Law(G=G))], momentum_dimensions=2)

    build("ux + y", "uy*(y - 1)^2")  # only the part across the seam counts, and only on the seam
    with pytest.raises(femom.InputError, match="G jumps across the periodic seam"):
        build("ux", "uy + y")


def test_without_a_compiler_assembly_takes_over_and_says_so(monkeypatch, recwarn):
    def final_field():
        simulation = femom.Simulation(
            MESHES["interval"](), [electrons(velocity=["0.1*sin(pi*x)"])], order=2, momentum_dimensions=1
        )
        results = simulation.run(0.5, probes={"a": [0.4]}, progress=False)
        return results["a.Ex"][-1], results.record["case"]["kernels"]

    tuned = final_field()
    monkeypatch.setenv("FEMOM_CC", "false")
    assert final_field() == (pytest.approx(tuned[0], rel=1e-12), "assembled") and tuned[1] == "tuned"
    assert sum("Firedrake assembles" in str(each.message) for each in recwarn) == (world().rank == 0)
