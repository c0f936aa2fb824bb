"""Fluid closures. A new one is a file in this folder, and a line in the table below."""

from femom.physics.closures.base import Closure
from femom.physics.closures.exact import ExactClosure
from femom.physics.closures.five_moment import FiveMomentClosure
from femom.physics.closures.warm import WarmClosure

CLOSURES: dict[str, type[Closure]] = {
    "exact": ExactClosure,
    "warm": WarmClosure,
    "five-moment": FiveMomentClosure,
}
