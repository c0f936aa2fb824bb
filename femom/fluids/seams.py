"""A law of the user's own must carry as much into one side of a periodic seam as out of the other."""

from collections.abc import Sequence

import numpy as np

from femom.errors import InputError
from femom.fem.domain import Domain, at_positions
from femom.parallel import together
from femom.symbolic.expression import Scalar
from femom.symbolic.guards import lenient
from femom.symbolic.tracing import at

TRIAL_MOMENTUM, TRIAL_TIME = (0.37, 0.23, 0.11), 0.29  # any values that no law singles out


def check_seams(velocity: Sequence[Scalar], domain: Domain, label: str) -> None:
    """`velocity` is G, in MOMENTUM and so on."""
    if not len(domain.mesh.periods):
        return
    reference = domain.reference
    near = domain.positions(np.array([points.mean(axis=0) for points in reference.facet_points]))
    far = domain.halo.with_ghosts(near)[domain.neighbours]
    normals = np.stack(
        [domain.facet_geometry(facet, slice(None))[0].mean(axis=1) for facet in range(reference.facet_count)], axis=1
    )
    velocity = at(velocity, u=TRIAL_MOMENTUM)
    here, there = (np.nan_to_num(at_positions(lenient(velocity), each, TRIAL_TIME)) for each in (near, far))
    on_seam = abs(near - far).max(axis=-1) > 1e-6 * domain.cell_widths[:, None]
    jumps = on_seam & (abs(((here - there) * normals).sum(axis=-1)) > 1e-6 * domain.maximum(abs(here)))

    def refuse() -> None:
        if jumps.any():
            raise InputError(
                f"{label}.law: G jumps across the periodic seam between {domain.describe_point(near[jumps][0])} and "
                f"{domain.describe_point(far[jumps][0])}. Make G periodic, or use walls there."
            )

    together(domain.comm, refuse)
