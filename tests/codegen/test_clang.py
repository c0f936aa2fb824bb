"""Clang builds the tuned kernels for every width of vector, and they give what the default compiler's do."""

import platform
import shutil
from functools import cache

import pytest
from support import assert_same_columns, electrons, ring, run

import femom
from femom.codegen.c_compiler import simd_width

pytestmark = pytest.mark.skipif(not shutil.which("clang"), reason="Clang is not installed")
NARROWING = {8: "", 4: "-mno-avx512f", 2: "-mno-avx" if platform.machine() == "x86_64" else ""}


def hybrid_run():
    """It needs the kernels of cells, of the mass matrix and of particles, and square roots."""
    species = [
        electrons(relativistic=True, velocity=["0.2*sin(x)", "0.2*cos(x)"]),
        electrons("0.1", "p", femom.Particles, relativistic=True, count=40, velocity=[0.5, 0.1]),
    ]
    simulation = femom.Simulation(ring(), species, order=2, momentum_dimensions=2, solver="iterative")
    return run(simulation, 0.5, 2, probes={"a": [1.0]})


expected = cache(hybrid_run)


@pytest.mark.parametrize("lanes", [8, pytest.param(4, marks=pytest.mark.long), 2])
def test_clang_equals_the_default_compiler(monkeypatch, lanes):
    reference = expected()
    monkeypatch.setenv("FEMOM_CC", f"clang {NARROWING[lanes]}")
    if simd_width() < lanes:
        pytest.skip("this processor's vectors are narrower")
    results = hybrid_run()
    assert simd_width() == lanes and results.record["case"]["kernels"] == "tuned"
    assert_same_columns(reference, results, 1e-9)
