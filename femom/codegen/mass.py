"""A field's mass matrix, and an approximate inverse of it, applied cell by cell without being assembled."""

import ctypes

import numpy as np

from femom.arrays import Array
from femom.codegen.batches import Batches, part_macro, part_tables
from femom.codegen.c_compiler import build
from femom.codegen.emit import Arguments, Emitter
from femom.fem.space import Space

GROUP = 3


def cell_metrics(space: Space, cells: Array | slice) -> Array:
    """[cell, point or 1, 3, 3]: what turns the product of two reference vectors into that of the fields."""
    points = space.domain.reference.rule.points
    piola = space.piola_array(space.domain.jacobians(points, cells))
    return space.domain.volume_factors(points, cells)[..., None, None] * (piola.swapaxes(-1, -2) @ piola)


def cell_diagonals(space: Space) -> Array:
    """[cell, unknown]: the diagonal of each cell's own mass matrix."""
    domain, rule = space.domain, space.domain.reference.rule
    table = space.table(rule.points)
    squares = np.einsum("q,qia,qja->qija", rule.weights, table, table)
    squares = squares.sum(axis=0, keepdims=True) if domain.uniform else squares
    return np.concatenate(
        [np.tensordot(cell_metrics(space, cells), squares, 3) for cells in domain.chunks(len(squares))]
    )


class CellwiseMass:
    """The mass matrix, or with `inverse` the sum of approximate inverses of the cells' own matrices.

    Such an inverse is the mass matrix of the dual basis with the inverse metric, so one kernel serves both.
    """

    def __init__(self, space: Space, inverse: bool = False) -> None:
        domain, data, self._space = space.domain, Arguments(), space
        self._batches = batches = Batches(domain, space.cell_dofs.max(axis=1) >= space.size, GROUP)
        weighting = np.diag(np.sqrt(domain.reference.rule.weights))
        if domain.uniform:  # orthonormal polynomials can stand in for the points, and they are fewer
            weighting = np.linalg.qr(weighting @ domain.reference.values)[0].T @ weighting
        for k, table in enumerate(part_tables(space)):
            table = np.concatenate(weighting @ table.reshape(-1, weighting.shape[1], table.shape[1]))
            table = np.linalg.pinv(table).T if inverse else table
            data.add(f"table{k}", table)
            data.add(f"transposed{k}", table.T)
        metrics = batches.interleaved(
            lambda cells: (np.linalg.inv if inverse else np.asarray)(cell_metrics(space, cells))
        )
        data.add("metrics", metrics * batches.present.reshape(batches.count, 1, 1, 1, -1), "vec")
        data.add("dofs_of_cells", batches.interleaved(space.cell_dofs), "int")
        macros = {
            "AFFINE": int(domain.uniform),
            "POINTS": len(weighting),
            "GROUP": GROUP,
            "DOFS": space.cell_size,
            "PARTS(DO)": part_macro("field", space, [True] * 3),
        }
        self._apply = build(Emitter().source(macros) + "\n" + data.declaration(), "mass.c", domain.comm).apply
        self._apply.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_int] * 2
        self._values, self._result = np.zeros(space.local_size), np.zeros(space.local_size)
        self._data, self._arguments = data, (data.pointers(), self._values.ctypes.data, self._result.ctypes.data)
        self.input = self._values[: space.size]

    def __call__(self) -> Array:
        """The product with `input`, in an array that the next call reuses."""
        halo, size, batches = self._space.halo, self._space.size, self._batches
        values, result = (self.input, self._values[size:]), (self._result[:size], self._result[size:])
        halo.begin(*values)
        self._result.fill(0)
        # Half the inner cells hide the ghosts' coming, and the other half their going.
        self._apply(*self._arguments, 0, batches.core // 2)
        halo.end(*values)
        self._apply(*self._arguments, batches.core, batches.count)
        halo.begin_sum(*result)
        self._apply(*self._arguments, batches.core // 2, batches.core)
        halo.end_sum(*result)
        return result[0]
