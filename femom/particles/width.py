"""Choosing the width of the smoothing kernel."""

import math

from femom.errors import InputError
from femom.fem.domain import Domain
from femom.parallel import warn
from femom.problem.species import Particles

DEFAULT_WIDTH = 1.5  # times the largest cell's size over the order
UNRESOLVED, REFUSED = 0.6, 0.2  # of the default width


def choose_width(model: Particles, domain: Domain, length: float, narrowing: float) -> tuple[float, int]:
    """Return the width in units of `length`, and the degree of a quadrature rule that resolves it. Collective."""
    largest = domain.maximum(domain.cell_measures[domain.kept]) / domain.reference.rule.weights.sum()
    default = float(f"{DEFAULT_WIDTH * largest ** (1 / domain.dimension) / domain.order:.8g}")
    width = model.kernel_width / length if model.kernel_width else default * narrowing
    label = f"{model.label}.kernel_width"
    advice = f"{label} is {width * length:.3g}, and the largest cells resolve about {default * length:.3g}."
    if width < REFUSED * default:
        raise InputError(f"{advice} Widen it, refine the mesh, or raise the order.")
    if width < UNRESOLVED * default:
        warn(f"{advice} The fields will not feel its shape, and energy is kept less well.")
    return width, min(max(domain.reference.rule.degree, math.ceil(2 * domain.order * default / width - 1e-6)), 30)
