"""Boundary integrals of fields. Their points are few, so sparse matrices and NumPy are fast enough."""

import numpy as np
from scipy.sparse import csr_array

from femom.arrays import Array
from femom.codegen.emit import functions_of_position
from femom.codegen.lowering import Integral, Test, field_symbols
from femom.codegen.variables import FieldVariable, Variables
from femom.symbolic.expression import evaluate, free_symbols, symbols
from femom.symbolic.variables import bind, normal


class BoundaryIntegrals:
    def __init__(self, integral: Integral, variables: Variables) -> None:
        domain, reference = variables.domain, variables.domain.reference
        self._keys, self._roots = list(integral.factors), list(integral.factors.values())
        functions, pieces = functions_of_position(self._roots), []
        for facet, points in enumerate(reference.facet_points):
            cells = np.flatnonzero(np.isin(domain.mesh.facet_markers[:, facet], integral.markers))
            normals, measures = domain.facet_geometry(facet, cells)
            count = len(cells) * len(points)
            pieces.append(
                [
                    np.repeat(cells, len(points)),
                    np.tile(points, (len(cells), 1)),
                    domain.evaluate(functions, points, cells).reshape(count, len(functions)),
                    np.broadcast_to(normals, (len(cells), *points.shape)).reshape(count, domain.dimension),
                    (measures * reference.facet_rule.weights).ravel(),
                ]
            )
        cells, points, stored, normals, self._weights = map(np.concatenate, zip(*pieces, strict=True))
        names = symbols("stored", len(functions))
        self._roots = evaluate(self._roots, {}, dict(zip(functions, names)))
        self._constants = bind(names, stored.T) | bind(normal(domain.dimension), normals.T)

        def trace(variable: FieldVariable) -> csr_array:
            """The matrix from local unknowns to values [component and point]."""
            space = variable.space
            basis = space.basis_at(cells, points).swapaxes(0, 1).ravel()
            columns = np.tile(space.cell_dofs[cells], (3, 1)).ravel()
            starts = np.arange(3 * len(cells) + 1) * space.cell_size
            matrix = csr_array((basis, columns, starts), shape=(3 * len(cells), space.local_size))
            matrix.eliminate_zeros()
            return matrix

        used, tested = free_symbols(self._roots), {key.variable for key in self._keys if isinstance(key, Test)}
        self._read = [
            (field, field_symbols(k), trace(field))
            for k, field in enumerate(variables.fields)
            if used & free_symbols(field_symbols(k))
        ]
        self._tested = {field: trace(field).T for field in variables.fields if field in tested}

    def __call__(self, time: float, rate: Array | None, totals: Array) -> None:
        values = {**self._constants, "t": np.float64(time)}
        for variable, components, trace in self._read:
            variable.wait()
            values |= bind(components, (trace @ variable.values).reshape(3, -1))
        weighted = {variable: np.zeros((3, len(self._weights))) for variable in self._tested}
        with np.errstate(all="ignore"):
            for key, factor in zip(self._keys, evaluate(self._roots, values)):
                if isinstance(key, Test):
                    weighted[key.variable][key.component] = factor * self._weights  # type: ignore[index]
                else:
                    totals[key] += (factor * self._weights).sum()
        for variable, transposed in self._tested.items():
            variable.load += transposed @ weighted[variable].ravel()
