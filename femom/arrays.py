"""The types of the arrays that the parts of femom hand each other."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

# Particles by "id", "position", "momentum", "weight", and moments such as "moment_x_ux", in the user's units.
Records = dict[str, Array]
ROWS_PER_CHUNK = 200_000  # of particles that are read at once
