"""Waves and antennas bring the energy that they should, or say why not."""

import numpy as np
import pytest
from support import run, warned

import femom

PULSE = {"a0": 0.01, "wavelength": 2, "duration": 1.5}


def lit(mesh, **keys):
    return femom.Simulation(mesh, boundaries={"left": femom.Boundary(**keys), "right": femom.Boundary(fields="open")})


@pytest.mark.two_ranks(slow=True)
@pytest.mark.parametrize("centre", [[3, 2], [0, 2], [-7, 2]], ids=["inside", "on the wall", "outside"])
def test_any_point_on_a_lasers_axis_is_its_centre(centre):
    with warned():
        results = run(lit(femom.box_mesh([4, 4], [8, 8]), laser={**PULSE, "waist": 0.8, "centre": centre}), 12, 1)
    energy = (0.01 * np.pi) ** 2 * np.pi / 4 * 1.5 * 0.8
    assert results["energy_in.left.incoming"][-1] == pytest.approx(energy, rel=1e-3)


@pytest.mark.two_ranks
@pytest.mark.parametrize("keys", [{"laser": {**PULSE, "polarization": [2, 0, 0]}}, {"incoming": ["sin(t)"]}], ids=str)
def test_a_wave_along_its_own_path_is_refused(keys):
    with pytest.raises(femom.InputError, match=r"boundaries\.left\..* cannot be polarised along its path"):
        lit(femom.box_mesh([4], [8]), **keys)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"laser": {**PULSE, "polarization": [1, 1, 0]}}, "50% of the intensity of boundaries.left.laser"),
        ({"incoming": ["sin(t)", 0, "2*sin(t)"]}, "20% of the intensity of boundaries.left.incoming"),
        ({"laser": {**PULSE, "waist": 0.5, "centre": [0, 9]}}, "laser reaches only .* of its amplitude"),
        ({"incoming": [0, 0, "(y > 5)*sin(t)"]}, "the wave into boundaries.left is zero at every point"),
    ],
)
def test_a_wave_that_cannot_all_enter_is_reported(keys, expected):
    with warned(expected):
        run(lit(femom.box_mesh([4, 4], [8, 8]), **keys), 0.1, 1)


@pytest.mark.two_ranks
def test_an_antenna_may_have_the_name_of_a_wall():
    def results(name):
        fields = femom.Maxwell(antennas=[femom.Antenna(name, [0, 0, "exp(-(x - 1)^2/0.1)*sin(3*t)"])])
        walls = {"left": femom.Boundary(fields="absorbing")}
        return run(femom.Simulation(femom.box_mesh([4], [16]), fields=fields, boundaries=walls), 8, 2)

    clash, other = results("left"), results("dipole")
    assert clash["energy_in.antenna.left.fields"] == pytest.approx(other["energy_in.dipole.fields"], abs=1e-14)
    assert clash["energy_in.left.fields"] == pytest.approx(other["energy_in.left.fields"], abs=1e-14)
    assert abs(clash["energy_residual"][-1]) < 1e-4 * clash["energy"][-1]


def test_names_that_would_hide_each_other_are_refused():
    with pytest.raises(femom.InputError, match="two antennas are called 'a'"):
        femom.Maxwell(antennas=[femom.Antenna("a", [1]), femom.Antenna("a", [2])])
    walls = {"left": femom.Boundary(fields="absorbing", species="open")}
    with pytest.raises(femom.InputError, match=r"share the column energy_in\.left\.fields"):
        femom.Simulation(femom.box_mesh([4], [4]), [femom.Fluid("fields", charge=-2, mass=3)], boundaries=walls)
