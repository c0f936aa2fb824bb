"""Constants, tables, a box's origin and whole numbers in case files."""

import pytest
from scipy import constants as si
from support import world

import femom

CASE = """\
units = "si"
constants = { L = 0.3, dx = 0.1, m_p = "100*m_e", peak = "ramp(0.2)" }
mesh = { box = ["L"], cells = ["L/dx"], origin = [-0.1], scale = 2 }
discretization.order = 2
time.end = "L/c"
fields.model = "prescribed"
tables.ramp.file = "ramp.csv"

[species.i]
charge = "2*q_e"
mass = "m_p"
density = "where(x < 0.2, ramp(x), peak)"
limiter = false
"""


def load(folder, *overrides):
    if world().rank == 0:
        (folder / "case.toml").write_text(CASE)
        (folder / "ramp.csv").write_text("x;n\n0,2;3e15\n-0,2;1e15\n")
    world().barrier()
    return femom.load_case(folder / "case.toml", overrides)


@pytest.mark.two_ranks
def test_constants_a_table_and_an_origin(shared_path):
    case = load(shared_path)
    simulation = case.simulation()
    assert case.end == pytest.approx(0.3 / si.c, rel=1e-12, abs=0)
    assert [*simulation.mesh.lower, *simulation.mesh.upper, simulation.mesh.cell_count] == pytest.approx([-0.2, 0.4, 3])
    assert simulation.evaluate("i.density", [[-0.1], [0.3]]) == pytest.approx([1.5e15, 3e15])
    mass = simulation.run(case.end, progress=False)["i.mass"][0]
    assert mass == pytest.approx(100 * si.m_e * (0.4 * 2e15 + 0.2 * 3e15), rel=1e-12, abs=0)


def test_box_mesh_allows_for_round_off_in_its_cells():
    assert femom.box_mesh([1.0], [0.3 / 0.1]).cell_count == 3


@pytest.mark.parametrize(
    "override, words",
    [
        ("mesh.cells=[3.000001]", "is 3.000001, but must be a whole number"),
        ("mesh.origin=[0, 0]", "mesh.origin has 2 entries"),
        ("constants.L=m_p", "unknown name 'm_p'"),
        ("constants.ramp=1", "tables.ramp: formulas cannot use this name"),
        ("species.i.density=ramp", r"as in ramp\(x\)"),
        ("species.i.density=ramp(x, y)", "ramp takes 1"),
        ("species.i.density=rump(x)", "Did you mean 'ramp'"),
        ("species.i={thermal_speed=0, temperature=1}", "both thermal_speed and temperature"),
        ("species.i.temperature=10", r'"10\*eV"'),
        ("tables.ramp.outside=clamp", '"hold", "zero", "linear" or a number'),
        ("tables.ramp.file=none.csv", "there is no file"),
    ],
)
def test_bad_values_name_their_cause(tmp_path, override, words):
    with pytest.raises(femom.InputError, match=words):
        load(tmp_path, override)
