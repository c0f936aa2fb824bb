"""The smoothing kernel, as the convolution of a stencil with itself.

Particles reach the nodes of a uniform grid through the stencil S, and the grid reaches the mesh through S again, so
K = S ∗ S. A particle then touches a fixed block of numbers, whatever the mesh around it looks like.
"""

from dataclasses import dataclass
from math import comb, factorial

import numpy as np
from numpy.polynomial import Polynomial

from femom.arrays import Array

GAUSSIAN_SPACING = 0.7  # over the kernel's width; the stencil's own width is then one spacing
GAUSSIAN_NODES = 12
GAUSSIAN_DEGREE = 11


@dataclass(frozen=True)
class Stencil:
    """One axis. A point a fraction f past node i gives node i − len/2 + 1 + j the weight polynomials[j](f)."""

    spacing: float
    polynomials: list[Polynomial]

    def table(self, order: int) -> Array:
        """[derivative, power, node]: the coefficients of ∂ᵏS/k!, for k up to an order."""
        table = np.zeros(
            (order + 1, max(len(polynomial.coef) for polynomial in self.polynomials), len(self.polynomials))
        )
        for k, j in np.ndindex(order + 1, len(self.polynomials)):
            coefficients = self.polynomials[j].deriv(k).coef / (factorial(k) * self.spacing**k)
            table[k, : len(coefficients), j] = coefficients
        return table


def _b_spline(nodes: int) -> list[Polynomial]:
    """The centred B-spline that spans so many spacings. Its variance is nodes/12."""
    return [
        sum(
            ((-1) ** k * comb(nodes, k) * Polynomial([nodes - 1 - j - k, 1]) ** (nodes - 1) for k in range(nodes - j)),
            Polynomial([0]),
        )
        / factorial(nodes - 1)
        for j in range(nodes)
    ]


def stencil_nodes(degree: int) -> int:
    """The nodes along an axis of the compact stencil, for particles of a degree."""
    return 6 if degree <= 2 else 8


def make_stencil(kind: str, width: float, degree: int, period: float | None) -> Stencil:
    """The stencil whose kernel has this standard deviation, on a grid that fits the period if there is one."""
    if kind == "gaussian":
        spacing = GAUSSIAN_SPACING * width
        spacing = period / np.ceil(period / spacing - 1e-9) if period else spacing
        fractions = (1 + np.cos(np.linspace(0, np.pi, 40))) / 2
        offsets = fractions[:, None] + GAUSSIAN_NODES // 2 - 1 - np.arange(GAUSSIAN_NODES)
        weights = np.exp(-((offsets * spacing / width) ** 2))
        weights /= weights.sum(axis=1, keepdims=True)
        fits = np.polynomial.polynomial.polyfit(fractions, weights, GAUSSIAN_DEGREE).T
        fits[GAUSSIAN_NODES // 2] += np.eye(GAUSSIAN_DEGREE + 1)[0] - fits.sum(axis=0)  # they sum to one, exactly
        return Stencil(spacing, [Polynomial(fit) for fit in fits])
    # A blend of two B-splines has the wanted variance on a spacing that the period has rounded.
    nodes = stencil_nodes(degree)
    spacing = width * np.sqrt(6 / nodes)
    spacing = period / max(np.floor(period / spacing + 1e-9), 1) if period else spacing
    share = float(np.clip(3 * (width / spacing) ** 2 - (nodes - 2) / 2, 0, 1))
    narrow = [Polynomial([0]), *_b_spline(nodes - 2), Polynomial([0])]
    pieces = [
        Polynomial(np.pad((share * a + (1 - share) * b).coef, (0, nodes))[:nodes])
        for a, b in zip(_b_spline(nodes), narrow)
    ]
    return Stencil(spacing, pieces)
