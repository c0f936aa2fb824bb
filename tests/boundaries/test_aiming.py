"""Lasers and waves go where they are sent, against Gaussian optics and Mie's series."""

import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.signal import hilbert
from scipy.special import h1vp, hankel1, jv, jvp
from support import TAU, run, warned, world

import femom

PULSE = {"amplitude": 2.0, "wavelength": 1, "duration": 3, "peak_time": 10}
ABSORBING = femom.Boundary(fields="absorbing")


def envelopes(simulation, points, until):
    """The times, and the analytic signal of E [point, time, component]."""
    probes = {f"p{k}": each.tolist() for k, each in enumerate(points)}
    results = run(simulation, until, round(5 * until), probes=probes)
    signals = np.array([[results[f"{name}.E{axis}"] for axis in "xyz"] for name in probes])
    return results["time"], hilbert(signals).transpose(0, 2, 1)


def bell(places, values):
    """The height, centre and width of the Gaussian that fits best."""
    guess = values.max(), places[values.argmax()], 1
    return curve_fit(lambda x, height, at, width: height * np.exp(-(((x - at) / width) ** 2)), places, values, guess)[0]


def assert_focused(simulation, focus, across, major, waist, arrival):
    offsets = np.linspace(-1.3 * waist, 1.3 * waist, 13)
    time, field = envelopes(simulation, focus + np.outer(offsets, across), arrival + 7)
    peaks = np.array([bell(time, abs(each @ major)) for each in field])
    (_, centre, width), axis = bell(offsets, peaks[:, 0]), abs(offsets).argmin()
    assert peaks[axis, 0] == pytest.approx(PULSE["amplitude"], rel=0.02)
    assert abs(width) == pytest.approx(waist, rel=0.02)
    assert peaks[axis, 1] == pytest.approx(arrival, abs=0.1) and abs(centre) < 0.03 * waist
    return field[axis, abs(time - arrival).argmin()]


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("angle", "polarization", "wall"), [(0, "circular", "absorbing"), (30, "p", "absorbing"), (45, "s", "pml")]
)
def test_a_laser_has_its_amplitude_and_waist_at_its_focus(angle, polarization, wall):
    """The focus is most of a Rayleigh length from the wall."""
    sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    focus, waist, keys = np.array([5 * cosine, 5 * sine]), 1.5, {"thickness": 1.0} if wall == "pml" else {}
    laser = {**PULSE, "waist": waist, "focus": focus.tolist(), "direction": [cosine, sine], "peak_time": 12}
    walls = {"left": femom.Boundary(fields=wall, laser={**laser, "polarization": polarization}, **keys)}
    walls["default"] = femom.Boundary(fields=wall, **keys)
    lengths = np.array([focus[0] + 4, 10 + 6 * sine])
    mesh = femom.box_mesh(lengths.tolist(), np.rint(2.4 * lengths).astype(int).tolist(), origin=[0, -5 - 2 * sine])
    s, p = np.array([0, 0, 1]), np.array([-sine, cosine, 0])
    major, minor = (p, s) if polarization == "p" else (s, -p)
    field = assert_focused(femom.Simulation(mesh, boundaries=walls, order=4), focus, p[:2], major, waist, 17)
    assert field @ minor / (field @ major) == pytest.approx(-1j * (polarization == "circular"), abs=0.02)


@pytest.mark.long
def test_a_round_beam_does_so_too():
    """A quarter of it is solved for. At the wall it is 1.2 times as wide. Single points are too rough to fit."""
    laser = {**PULSE, "waist": 1.5, "focus": [4.5, 0, 0], "polarization": [0, 1, 0], "duration": 2, "peak_time": 5.5}
    walls = {"left": femom.Boundary(laser=laser), "bottom": femom.Boundary(), "back": femom.Boundary(fields="magnetic")}
    mesh = femom.box_mesh([5.2, 4, 4], [14, 5, 5])
    points, fields = np.random.default_rng(0).uniform([4.3, 0, 0], [4.7, 2, 2], (1000, 3)), []
    simulation = femom.Simulation(mesh, boundaries={**walls, "default": ABSORBING})
    run(simulation, 14, 70, callbacks=[lambda each: fields.append(each.evaluate("Ey", points))])
    amplitudes = np.sqrt(0.2 * np.square(fields).sum(axis=0) / np.sqrt(np.pi / 2))  # from the fluence
    radii = np.hypot(*points.T[1:])
    found = curve_fit(lambda r, height, width: height * np.exp(-((r / width) ** 2)), radii, amplitudes, [1, 1])[0]
    assert found == pytest.approx([laser["amplitude"], laser["waist"]], rel=0.02)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"direction": [-1, 1]}, "points out of the mesh"),
        ({"direction": [1, 0, 1]}, "has a z component"),
        ({"direction": [1, 1], "polarization": [2, 2]}, "cannot be polarised along its path"),
        ({"focus": [1, 1]}, "needs a waist"),
        ({"focus": [1], "waist": 2}, "has 1 coordinate"),
        ({"focus": [1, 1], "waist": 0.2}, "no beam can be focused below"),
        ({"ellipticity": 2}, "must be from -1 to 1"),
    ],
)
def test_a_laser_that_cannot_be_aimed_is_refused(keys, message):
    with pytest.raises(femom.InputError, match=message):
        femom.Simulation(femom.box_mesh([2, 2], [8, 8]), boundaries={"left": femom.Boundary(laser={**PULSE, **keys})})


def test_an_oblique_wave_without_its_direction_is_told_it():
    wall = femom.Boundary(incoming=[0, 0, "sin(5*t - 3*y)"])
    with warned(r"in the direction \[0.8, 0.6\]"):
        femom.Simulation(femom.box_mesh([2, 2], [8, 8]), boundaries={"left": wall})


ROD = """SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 0.4};
Rectangle(2) = {-1.6, -1.6, 0, 3.2, 3.2};
BooleanDifference(3) = { Surface{2}; Delete; }{ Surface{1}; };
Coherence;
Physical Surface("rod") = {1};
Physical Surface("air") = {3};
Physical Curve("far") = CombinedBoundary{ Surface{:}; };
MeshSize{ PointsOf{ Surface{3}; } } = 0.33;
MeshSize{ PointsOf{ Surface{1}; } } = 0.19;
Mesh.ElementOrder = 2;
"""


def mie(points, polarization, index, radius=0.4):
    """What a rod adds to exp(2πi x): in Ez for "s", and in Bz for "p"."""
    (r, angle), n = (np.hypot(*points.T), np.arctan2(*points.T[::-1])), np.arange(-25, 26)[:, None]
    size, ratio = TAU * radius, index if polarization == "s" else 1 / index
    slope = ratio * jvp(n, index * size) / jv(n, index * size)
    outside = (slope * jv(n, size) - jvp(n, size)) / (h1vp(n, size) - slope * hankel1(n, size))
    inside = (jv(n, size) + outside * hankel1(n, size)) / jv(n, index * size)
    waves = np.where(r > radius, outside * hankel1(n, TAU * r), inside * jv(n, index * TAU * r) - jv(n, TAU * r))
    return (1j**n * waves * np.exp(1j * n * angle)).sum(axis=0)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("polarization", ["s", "p"])
def test_a_dielectric_rod_scatters_as_mies_series_says(polarization, shared_path):
    """One layer lies all around, and lets the plane wave pass."""
    if world().rank == 0:
        (shared_path / "rod.geo").write_text(ROD)
    world().barrier()
    wave = f"(1 + erf(t/1.5 - 3))/2*cos({TAU}*(t + 1.6))"
    field, name = ([0, 0, wave], "Ez") if polarization == "s" else ([0, wave], "Bz")
    simulation = femom.Simulation(
        femom.load_mesh(shared_path / "rod.geo"),
        boundaries={"far": femom.Boundary(fields="pml", thickness=0.7, incoming=field, direction=[1, 0])},
        materials={"rod": femom.Material(permittivity=2.25)},
        order=4,
    )
    points, phasor = np.random.default_rng(0).uniform(-0.9, 0.9, (400, 2)), 0
    for quarter in (0, 1):
        run(simulation, 19 + quarter / 4, 1)
        phasor = phasor + 1j**quarter * simulation.evaluate(name, points)
    scattered, expected = phasor - np.exp(1j * TAU * points[:, 0]), mie(points, polarization, 1.5)
    assert np.linalg.norm(scattered - expected) < 0.01 * np.linalg.norm(expected)
    assert abs(scattered - expected).max() < 0.01
