"""Case files as people save them, and as they get them wrong. None of this needs Firedrake."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import femom
from femom.case import text
from femom.case.case import make_case

CASE = """\
units = "normalized"  # µ-scale, café

[constants]
k = 0.5
lambda = "2*pi/k"
bump = "1 + 0.01*cos(k*x)**2"

[mesh]
box = ["lambda"]
cells = [16]
periodic = true

[discretization]
order = 4

[time]
end = "4*pi"
scheme = "imex"

[fields]
model = "maxwell"
E = [0, "1e-3*cos(k*x)", 0]

[boundaries.default]
fields = "absorbing"
laser = { a0 = 1, wavelength = 1, duration = 2 }

[species.electrons]
degree = 2
closure = "warm"
charge = -1
mass = 1
density = "bump"
thermal_speed = 0.05
moments = { xy = 1e-4 }

[species.beam]
model = "particles"
count = 2000
charge = -1
mass = 1

[output]
every = 0.1
probes = { a = [1.0] }
"""


def meaning(tmp_path, content, *overrides):
    (tmp_path / "case.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    case = femom.load_case(tmp_path / "case.toml", overrides)
    problem = case._problem
    species = [(each.name, type(each), each.degree, each.profile) for each in problem.species]
    return repr((case.end, case._mesh, case._output, problem.settings, problem.fields, problem.boundaries, species))


@pytest.mark.parametrize(
    "content",
    [
        CASE.encode("utf-8-sig"),
        CASE.encode("utf-16"),
        CASE.encode("utf-16-le"),
        CASE.encode("utf-16-be"),
        CASE.encode("utf-32"),
        CASE.encode("cp1252"),
        CASE.replace("\n", "\r\n"),
        CASE.replace("\n", "\r"),
        CASE.replace(" = ", "\u00a0=\u00a0"),
        CASE.replace("**", "^")
        .replace('"warm"', '"Warm"')
        .replace('"imex"', '"IMEX"')
        .replace("normalized", "Normalised"),
        CASE.replace("[mesh]", "[Mesh]")
        .replace("degree", "Degree")
        .replace("\nE =", "\ne =")
        .replace("discretiz", "Discretis"),
    ],
    ids=range(11),
)
def test_other_ways_of_saving_mean_the_same(tmp_path, content):
    assert meaning(tmp_path, content) == meaning(tmp_path, CASE)


def test_overrides_equal_edits(tmp_path):
    edited = CASE.replace('"4*pi"', "5").replace("k = 0.5", "k = 2").replace('"imex"', '"rk3"').replace("[16]", "[8]")
    assert meaning(tmp_path, CASE, "time.end=5", "constants.k = 2", "Time.Scheme=rk3", "mesh.cells=[8]") == meaning(
        tmp_path, edited
    )
    assert meaning(tmp_path, edited) != meaning(tmp_path, CASE)


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("thermal_speed", "thermal_sped", "Did you mean 'thermal_speed'"),
        ("[output]", "[outputs]", "Did you mean 'output'"),
        ('"warm"', '"hot"', "closure: unknown option"),
        ('"warm"', "“warm”", "not valid TOML: Invalid value .at line 30, column 11"),
        ('"warm"', "warm", 'line 30, .* "2.pi"'),
        ("true", "True", "line 11, .* true"),
        ("0.05", "0,05", "line 34, .* 0.5"),
        ("0.05", "nan", "not a finite"),
        ("mass = 1\ndensity", "mass = 0\ndensity", "mass is 0"),
        ("mass = 1\ndensity", "density", "needs a mass"),
        ("degree = 2", "degree = 1", "from 2 to 64"),
        ("degree = 2", "degree = 2.5", "whole number"),
        ("degree = 2", "degree = 40", "operations"),
        ("order = 4", "order = 99", "from 1 to 12"),
        ("order = 4", "momentum_dimensions = 1", "more than 1 momentum"),
        ("order = 4", "order = 4\nORDER = 3", "twice"),
        ("[16]", "[1000000000]", "GB of memory"),
        ("2000", "1e12", "GB of memory"),
        ("[16]", "[16, 16]", "one for each"),
        ('box = ["lambda"]', 'file = "nowhere.msh"', "no file"),
        ('"bump"', '"bump*t"', "cannot depend on t"),
        ('"bump"', "\"__import__('os').getcwd()\"", "unknown function"),
        ('"bump"', "-1", "zero or more"),
        ("k = 0.5", "x = 0.5", "cannot use this name"),
        ("xy =", "xyz =", "above the degree"),
        ("count = 2000", "velocity = [1]\nproper_velocity = [1]\ncount = 1", "both velocity"),
        ("count = 2000", "count = 1\ndamping = 1", "no meaning"),
        ('model = "maxwell"', 'model = "electrostatic"', "external_E"),
        ('"absorbing"', '"magnetic"', "absorbing wall"),
        ('fields = "absorbing"', 'species = { ions = "open" }', "unknown species 'ions'"),
        ("every = 0.1", "every = -1", "must be positive"),
        ("k = 0.5", "k = " + "[" * 3000 + "]" * 3000, "too deeply"),
        ('end = "4*pi"', "", "no end time"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_input_names_its_cause(tmp_path, old, new, words):
    assert old in CASE
    with pytest.raises(femom.InputError, match=words) as caught:
        meaning(tmp_path, CASE.replace(old, new, 1))
    assert "\n" not in str(caught.value)


def test_a_name_in_a_legacy_code_page_is_refused(tmp_path):
    with pytest.raises(femom.InputError, match="line 45 .* Save it as UTF-8"):
        meaning(tmp_path, CASE.replace("{ a =", '{ "é" =').encode("cp1252"))


def places(table, path=()):
    for key, value in table.items():
        yield (*path, key)
        if isinstance(value, dict):
            yield from places(value, (*path, key))


DOCUMENT = text.parse(CASE, "")
values = st.recursive(  # without subnormal numbers, which Firedrake's kernels turn off
    st.one_of(
        st.booleans(),
        st.integers(),
        st.floats(allow_subnormal=False),
        st.text(max_size=6),
        st.dates(),
        st.sampled_from(["x", "k", "open"]),
    ),
    lambda inner: st.one_of(
        st.lists(inner, max_size=4), st.dictionaries(st.sampled_from(["x", "G", "beam", "a0"]), inner)
    ),
    max_leaves=5,
)
EXTRA = [("species", "electrons", key) for key in ("law", "velocity", "limiter")] + [
    ("petsc",),
    ("antennas",),
    ("mesh", "file"),
]
EXTRA += [("boundaries", "default", key) for key in ("species", "inflow", "incoming", "potential")]


@pytest.mark.parametrize("start", range(4))
@given(data=st.data(), value=values)
def test_any_value_anywhere_is_accepted_or_refused_cleanly(start, data, value):
    *tables, key = data.draw(st.sampled_from([*places(DOCUMENT), *EXTRA][start::4]))
    table = document = copy.deepcopy(DOCUMENT)
    for name in tables:
        table = table[name]
    table[key] = value
    try:
        assert make_case(document, Path("case.toml"))._problem.settings.momentum_dimensions == 3
    except femom.InputError as error:
        assert len(str(error)) > 20


@given(noise=st.binary(max_size=60), position=st.integers(0, len(CASE)))
def test_any_bytes_are_accepted_or_refused_cleanly(tmp_path_factory, noise, position):
    path = tmp_path_factory.getbasetemp() / "noisy.toml"
    path.write_bytes(CASE.encode()[:position] + noise + CASE.encode()[position:])
    try:
        assert femom.load_case(path)._mesh["cells"]
    except femom.InputError as error:
        assert len(str(error)) > 20


@pytest.mark.parametrize("words, status", [(["--help"], 0), (["run", "case.toml", "--set", "output.evry=1"], 2)])
def test_help_and_validation_do_not_load_firedrake(tmp_path, words, status):
    (tmp_path / "case.toml").write_text(CASE)
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "femom", *words],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        env=dict(os.environ),
    )
    assert done.returncode == status and "femom.cli" in done.stderr
    assert not any(name in done.stderr for name in ("firedrake", "petsc4py", "mpi4py", "sympy", "matplotlib"))
