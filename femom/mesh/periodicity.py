"""Join the two sides of periodic seams, and find the periods."""

import numpy as np

from femom.errors import InputError
from femom.mesh.cells import format_point, number_rows

# Relative to the period. Gmsh places the two sides of a seam to about 1e-8 on CAD geometry.
TOLERANCE = 1e-6


def boundary_links(links: list[np.ndarray], facets: np.ndarray) -> list[np.ndarray]:
    """The pairs of vertices on seams. Gmsh's Periodic also copies meshes to interior entities, which is no seam."""
    if not links:
        return []
    numbers = number_rows(np.sort(facets, axis=1))
    exterior = facets[np.bincount(numbers)[numbers] == 1]
    pairs = np.vstack(links)
    size = max(facets.max(), pairs.max(initial=0)) + 1
    on_boundary = np.zeros(size, dtype=bool)
    on_boundary[exterior] = True
    pairs = pairs[on_boundary[pairs].all(axis=1)]
    on_seam = np.zeros(size, dtype=bool)
    on_seam[exterior[np.isin(exterior, pairs).all(axis=1)]] = True
    kept = [link[on_seam[link].all(axis=1) & (link[:, 0] != link[:, 1])] for link in links]
    return [link for link in kept if len(link)]


def is_translation(points: np.ndarray, link: np.ndarray) -> bool:
    shifts = points[link[:, 0]] - points[link[:, 1]]
    return bool(np.ptp(shifts, axis=0).max() <= TOLERANCE * np.abs(shifts).max())


def join_seams(points: np.ndarray, links: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points with the seams matched exactly, the original of each point, and the periods."""
    originals = np.arange(len(points))
    if not links:
        return points, originals, np.zeros((0, points.shape[1]))
    periods = find_periods(np.array([np.median(points[link[:, 0]] - points[link[:, 1]], axis=0) for link in links]))
    pairs = np.vstack(links)
    # A corner is the copy of a copy.
    while (originals[pairs[:, 0]] != originals[pairs[:, 1]]).any():
        np.minimum.at(originals, pairs, originals[pairs].min(axis=1, keepdims=True))
    wraps = np.rint((points - points[originals]) @ np.linalg.pinv(periods))
    return points[originals] + wraps @ periods, originals, periods


def find_periods(shifts: np.ndarray) -> np.ndarray:
    """The shortest independent translations, of which all the given ones must be whole multiples."""
    lengths = np.linalg.norm(shifts, axis=1)
    shifts = shifts[np.argsort(lengths)][np.sort(lengths) > 0]
    periods = np.zeros((0, shifts.shape[1]))
    remaining = shifts
    while len(remaining):
        period = np.where(np.abs(remaining[0]) > 1e-9 * np.abs(remaining[0]).max(), remaining[0], 0.0)
        periods = np.vstack([periods, period * np.sign(period[np.abs(period).argmax()]) + 0.0])
        across = remaining - remaining @ np.linalg.pinv(periods) @ periods
        remaining = remaining[np.linalg.norm(across, axis=1) > TOLERANCE * np.linalg.norm(remaining, axis=1)]
    wraps = shifts @ np.linalg.pinv(periods)
    misfits = np.abs(wraps - np.rint(wraps)).max(axis=1, initial=0) > 10 * TOLERANCE
    if misfits.any():
        raise InputError(
            f"The periodic shift {format_point(shifts[misfits.argmax()])} is not a whole multiple of the periods "
            f"{', '.join(map(format_point, periods))}. Keep Periodic constraints only between opposite sides."
        )
    return periods[np.argsort(np.abs(periods).argmax(axis=1), kind="stable")]
