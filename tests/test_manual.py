"""The manual's examples run as they stand, and their own assertions check their numbers."""

import re
import shlex
import sys
from functools import partial
from pathlib import Path

import firedrake
import meshio
import pytest
from support import ROOT, world

import femom
import femom.mesh
from femom.cli.main import main
from femom.parallel import on_root
from femom.physics.closures import CLOSURES
from femom.physics.walls import FIELD_WALLS, SPECIES_WALLS

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
LONG = {"tutorial-discharge.md"}


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language="python"):
    """Each block of code, after as many empty lines as give a traceback the page's own line numbers."""
    text = text_of(page)
    found = re.finditer(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, each.start(1)) + each[1] for each in found]


@pytest.fixture
def clone(shared_path, monkeypatch):
    """Work in a folder with a clone's meshes and a reader's own, and undo what a page adds to femom's tables."""
    if world().rank == 0:
        (shared_path / "meshes").symlink_to(ROOT / "meshes")
        points, cells = [[0, 0], [4, 0], [4, 2], [0, 2], [2, 1]], [[k, (k + 1) % 4, 4] for k in range(4)]
        tags = {"gmsh:physical": [[1] * 4], "gmsh:geometrical": [[1] * 4]}
        meshio.Mesh(points, {"triangle": cells}, cell_data=tags).write(shared_path / "cavity.msh", "gmsh22")
    world().barrier()
    monkeypatch.chdir(shared_path)
    monkeypatch.setattr(sys, "argv", ["femom"])
    tables = [(table, dict(table)) for table in (CLOSURES, FIELD_WALLS, SPECIES_WALLS)]
    yield shared_path
    for table, before in tables:
        table.clear()
        table.update(before)


def follow(page):
    """Do as a reader would: save each case that begins with its file's name, and run the commands and the Python."""
    names = {"__name__": "__main__", "femom": femom, "firedrake": firedrake}  # short examples leave out these imports
    steps = [(block, language) for language in ("toml", "sh", "python") for block in blocks(page, language)]
    has_case = False
    for block, language in sorted(steps, key=lambda step: len(step[0]) - len(step[0].lstrip("\n"))):
        if language == "python":
            exec(compile(block, PAGES[page], "exec"), names)
        elif name := re.match(r"\s*# (\w+\.toml)\n", block):
            has_case = True
            on_root(world(), partial(Path(name[1]).write_text, block, encoding="utf-8"))
        elif language == "sh" and has_case:
            for command in (line for line in block.splitlines() if line.startswith("femom ")):
                assert main(shlex.split(command, comments=True)[1:]) == 0, command
        world().barrier()


@pytest.mark.two_ranks(slow=True)
@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.long] * (page in LONG)) for page in PAGES if blocks(page)]
)
def test_the_examples_of_a_page_run(page, clone):
    follow(page)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "c")])
def test_a_tutorial_shows_the_mesh_that_it_loads(page):
    (shown,), named = blocks(page, "c"), re.search(r"meshes/\w+\.geo", text_of(page))[0]
    assert shown.strip() == (ROOT / named).read_text().strip()


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: (\S+)", text_of("api.md"), re.MULTILINE)
    public = [f"{getattr(femom, name).__module__}.{name}" for name in femom.__all__ if name not in femom.mesh.__all__]
    assert {*public, *(f"femom.mesh.{name}" for name in femom.mesh.__all__)} <= set(listed)


def test_the_files_that_the_manual_names_exist():
    pattern = r"`((?:tests|femom|demos|meshes|scripts)/[\w/.]*)`"
    named = {name for page in PAGES for name in re.findall(pattern, text_of(page))}
    assert named and not {name for name in named if not (ROOT / name).exists()}


@pytest.mark.parametrize("page", PAGES)
def test_each_table_is_whole_and_stands_alone(page):
    """Markdown shows rows without a header as plain text, and takes text just below a table as a further row."""
    prose = re.sub(r"^```.*?^```$", "", text_of(page), flags=re.MULTILINE | re.DOTALL)
    for paragraph in (each.strip() for each in prose.split("\n\n")):
        if re.search(r"^\|", paragraph, re.MULTILINE):
            assert re.fullmatch(r"\|.*\|\n\|[-| ]+\|(\n\|.*\|)+", paragraph)
