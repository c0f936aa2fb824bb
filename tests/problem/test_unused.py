"""Whatever the user gave is either used or reported."""

import firedrake
import numpy as np
import pytest
from support import electrons, ring, run, warned

import femom
from femom.problem.problem import make_problem
from femom.problem.settings import Settings
from femom.problem.unused import unused_input

LASER = {"a0": 1, "wavelength": 1, "duration": 1}
ARRAYS = {"position": [[0.5]], "momentum": [[0, 0, 0]], "weight": [1]}


def particles(**keys):
    return femom.Particles("p", charge=-2, mass=3, **keys)


def left(**keys):
    return {"boundaries": {"left": femom.Boundary(**keys)}}


def inflow(**keys):
    return {"species": [electrons()], **left(species="inflow", inflow={"e": keys})}


def messages(species=(), fields=None, boundaries=None, sides=("left", "default"), dimension=1, **settings):
    return list(unused_input(make_problem(species, fields, boundaries, Settings(**settings)), dimension, sides))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"species": [electrons(thermal_speed=0.3)]}, "thermal_speed or temperature of species.e has no effect"),
        ({"species": [electrons(temperature=0.3, degree=1)]}, "a fluid of degree 1 is cold"),
        ({"species": [electrons(thermal_speed=[1, 2], degree=2)], "momentum_dimensions": 1}, "more components"),
        ({"species": [electrons(thermal_speed=1, degree=2, closure="warm", damping=1)]}, "damping has no effect"),
        ({"species": [electrons("z > 0.5")], "dimension": 2}, "species.e.density depends on z, which the 2D mesh"),
        ({"species": [electrons(velocity=[lambda x: x[1]])]}, "species.e.velocity depends on y"),
        ({"fields": femom.Maxwell(E=[0, 0, "sin(y*z)"])}, "fields.E depends on y and z"),
        ({"fields": femom.Maxwell(antennas=[femom.Antenna("a", ["t*y"])])}, "antennas.a.current depends on y"),
        ({"fields": femom.Maxwell(external_B=[1])}, "fields.external_B has no effect"),
        ({"fields": femom.Electrostatic(), **left(potential="y")}, "boundaries.left.potential depends on y"),
        (left(incoming=[0, "z*t"]), "boundaries.left.incoming depends on z"),
        (inflow(density="1 + y"), "boundaries.left.inflow.e.density depends on y"),
        (inflow(thermal_speed=1), "of boundaries.left.inflow.e has no effect"),
        (inflow(moments={"xx": 1}), "inflow.e.moments.xx has no effect"),
        (left(laser={**LASER, "centre": [0]}), "laser.centre has no effect"),
        (left(laser={**LASER, "centre": [0], "waist": 1}), "laser.waist has no effect on a 1D mesh"),
        ({**left(laser={**LASER, "centre": [0], "waist": 1}), "dimension": 2}, "waist has no effect along y"),
        (left(laser={**LASER, "peak_time": -9}), "has passed before the run starts"),
        ({"boundaries": {"default": femom.Boundary(fields="absorbing")}, "sides": []}, "the mesh is periodic"),
        ({"boundaries": {"default": femom.Boundary(laser=LASER)}, "sides": ["left"]}, "other entries take all"),
        ({"species": [electrons()], "fields": femom.Prescribed(), **left(fields="magnetic")}, "left.fields has no"),
        ({"species": [electrons()], "fields": femom.Prescribed(), "solver": "direct"}, "solver has no effect"),
        ({"species": [particles(count=9, seed=4)]}, "species.p.seed has no effect"),
        ({"species": [particles(count=9, file_species="e")]}, "species.p.file_species has no effect"),
        ({"species": [particles(arrays=ARRAYS, velocity=[0.1])]}, "species.p.velocity has no effect"),
        ({"species": [particles(arrays=ARRAYS, loading="random")]}, "species.p.loading has no effect"),
        ({"tolerance": 1e-4}, "time.tolerance has no effect on the rk4 scheme"),
        ({"species": [electrons()], "smoothing": True}, "smoothing has no effect"),
    ],
)
def test_input_without_effect_gets_one_message(given, expected):
    (message,) = messages(**given)
    assert expected in message


@pytest.mark.parametrize(
    "given",
    [
        {"species": [electrons(thermal_speed=0.3, degree=2)], "momentum_dimensions": 1, "smoothing": True},
        {"species": [femom.Fluid("e", charge=1, mass=2, density=lambda x: np.interp(x[0], [0, 1], [1, 2]))]},
        {"species": [particles(count=9, seed=4, loading="random", thermal_speed=1)]},
        {"species": [particles(arrays=ARRAYS, velocity=[0.1], seed=2)], **left(species="inflow")},
        {"boundaries": {"default": femom.Boundary(fields="absorbing")}, "sides": ["left"]},
        {"tolerance": 1e-4, "scheme": "adaptive"},
    ],
)
def test_input_that_is_used_gets_none(given):
    assert messages(**given) == []


@pytest.mark.two_ranks
def test_a_simulation_warns_of_what_misses_its_mesh():
    fields = femom.Maxwell(antennas=[femom.Antenna("a", [0, 0, "sin(t)*(x > 7)"])])
    expected = "is cold", "density is zero on all of the mesh", "a.current is zero at every point", "output folder"
    with warned(*expected):
        run(femom.Simulation(ring(), [electrons("x > 7", thermal_speed=1)], fields), 0.1, 1, checkpoint_every=1)


@pytest.mark.two_ranks
def test_the_part_of_a_boundary_inside_the_mesh_cannot_absorb():
    square = firedrake.UnitSquareMesh(4, 4)
    x, _ = firedrake.SpatialCoordinate(square)
    marked = firedrake.Function(firedrake.FunctionSpace(square, "HDiv Trace", 0))
    marked.interpolate(firedrake.conditional(abs(abs(x - 0.75) - 0.25) < 1e-9, 1, 0))
    mesh, walls = firedrake.RelabeledMesh(square, [marked], [9]), {9: femom.Boundary(fields="absorbing")}
    with warned('boundaries.9 has facets inside the mesh, where fields = "absorbing" cannot act'):
        femom.Simulation(mesh, boundaries=walls)
