"""Each demo checks its own physical number, and raises if that is off."""

import importlib
import re

import pytest
from support import ROOT, world

OTHERS = {path.stem for path in (ROOT / "demos").glob("*.py")} - {"common", "main_demo"}
DEMOS = ["main_demo", *sorted(OTHERS)]


def run_demo(name, folder, monkeypatch, capsys, small):
    monkeypatch.syspath_prepend(ROOT / "demos")
    importlib.import_module(name).main(folder, small)
    world().barrier()
    assert list(folder.glob("*.png")) and (
        world().rank or re.search("from (theory|particles alone)", capsys.readouterr().out)
    )


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", DEMOS)
def test_a_demo_at_small_size(name, shared_path, monkeypatch, capsys):
    run_demo(name, shared_path, monkeypatch, capsys, small=True)


@pytest.mark.long
@pytest.mark.parametrize("name", DEMOS)
def test_a_demo_at_full_size(name, shared_path, monkeypatch, capsys):
    run_demo(name, shared_path, monkeypatch, capsys, small=False)
