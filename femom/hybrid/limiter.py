"""The limiter of a cold fluid whose crossing streams become particles."""

from femom.arrays import Array
from femom.fluids.limiter import Limiter

SIGNIFICANT = 1e-3  # of the peak density: less than this is never in trouble, and may go on gathering


class SparingLimiter(Limiter):
    """Streams stick together only where they are too tenuous to be handed over, or on the fringe of the particles.

    For several cells around any empty one, the usual limiter would damp the flow that the particles are to take on.
    """

    fringe: Array | bool = False  # which cells are on that fringe in this step

    def sticks(self, densities: Array) -> Array:
        return (densities < SIGNIFICANT * self.peak) | self.fringe
