"""UFL's tensor algebra and functions become expressions with the values that UFL itself gives them."""

import finat.ufl
import numpy as np
import pytest
import ufl
from ufl.algorithms import expand_derivatives

from femom.symbolic.expression import evaluate
from femom.symbolic.from_ufl import Translation, tensor
from femom.symbolic.tracing import POSITION

POINT = (0.3, 0.7, -0.4)
X = ufl.SpatialCoordinate(ufl.Mesh(finat.ufl.VectorElement("CG", ufl.tetrahedron, 1)))
x, y, z = X
V = ufl.as_vector([x * y, ufl.sin(z), 2 - x])
A = ufl.outer(V, X) + ufl.Identity(3)
i, j, k = ufl.indices(3)


class OfPosition(Translation):
    def leaf(self, node, side):
        return tensor(node.ufl_shape, lambda axis: POSITION[axis])


@pytest.mark.parametrize(
    "expression",
    [
        ufl.dot(A, V) / x - ufl.cross(V, X),
        ufl.inv(A) * ufl.det(A) + ufl.dev(A).T * ufl.tr(A),
        ufl.as_tensor(A[i, j] * V[k] * X[j] + A[k, i], (k, i)),
        A[i, i] * A[0, j] * V[j],
        ufl.curl(V * x) + ufl.div(A) + ufl.grad(ufl.exp(ufl.inner(V, V))),
        ufl.conditional(ufl.And(x < y, ufl.Or(z >= 0, ufl.Not(ufl.eq(x, y)))), V, -X),
        ufl.conditional(ufl.Or(x > y, ufl.le(y, z)), 1, 2) * ufl.conditional(ufl.ne(x, 0.3), 3, 5) * ufl.sign(z),
        ufl.max_value(x, z) ** 1.7 - ufl.min_value(abs(z), 1) ** -2 + ufl.atan2(z, -x) + ufl.ln(y) * ufl.erf(x),
        ufl.diff(ufl.tanh(ufl.variable(x)) + (v := ufl.variable(y * z)) ** 3, v) + ufl.bessel_J(1, y),
    ],
    ids=range(9),
)
def test_values_are_ufls_own(expression):
    shape = expression.ufl_shape
    found = evaluate(np.ravel(OfPosition()(expression)).tolist(), dict(zip("xyz", POINT)))
    assert found == pytest.approx([expand_derivatives(expression)(POINT, component=c) for c in np.ndindex(shape)])


def test_equal_arithmetic_gives_the_same_node():
    translate = OfPosition()
    assert translate(-(x * y) - z) is -translate(z + ufl.variable(y) * x)
