"""The measured peaks of one core, and the work of femom's kernels to set against them."""

import ctypes
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import fastest
from femom.codegen.c_compiler import build, simd_width
from femom.symbolic.expression import in_order


def peaks() -> tuple[float, float]:
    """Floating-point operations and bytes per second."""
    from mpi4py import MPI

    library = build("", str(Path(__file__).with_name("peak.c")), MPI.COMM_SELF)
    rounds, arrays = 10**7, np.ones((3, 2**24))
    arithmetic, streaming = fastest(
        lambda: library.multiply_add(ctypes.c_long(rounds), ctypes.c_double(0.5), ctypes.c_double(1)),
        lambda: library.triad(ctypes.c_long(arrays.shape[1]), *(ctypes.c_void_p(each.ctypes.data) for each in arrays)),
    )
    return 24 * simd_width() * rounds / arithmetic, 4 * arrays[0].nbytes / streaming


def table_entries(space: Any, points: int) -> int:
    return sum(points * (p.components.stop - p.components.start) * (p.dofs.stop - p.dofs.start) for p in space.parts)


def fluid_work(fluid: Any, operator: Any) -> tuple[int, int]:
    """The operations that one evaluation does, and the bytes that it must move at least."""
    plan, domain, (electric, magnetic) = operator.plan()[0], fluid.domain, fluid.field.solved
    reference, size, dimension = domain.reference, fluid.closure.size, domain.dimension
    points, on_facets = len(reference.rule.points), reference.facet_count * len(reference.facet_rule.points)
    products = reference.size * size * (points * (2 + dimension) + on_facets)  # the centre has slopes, the rest fluxes
    products += 2 * on_facets * reference.facet_nodes.shape[1] * size
    products += 2 * table_entries(electric.space, points) + table_entries(magnetic.space, points)
    pointwise = points * len(in_order(plan.volume.values()))
    pointwise += on_facets * len(in_order(value for test, value in plan.interior.items() if test.side == "+"))
    moved = 16 * fluid.unknown.size + 16 * len(electric.values) + 8 * len(magnetic.values)
    return (2 * products + pointwise) * domain.cell_count, moved


def mass_work(space: Any) -> tuple[int, int]:
    """On affine cells, where the tables have a row for each polynomial and not for each point."""
    entries = table_entries(space, space.domain.reference.size)
    return 4 * entries * space.domain.cell_count, 24 * space.size + space.cell_dofs.nbytes
