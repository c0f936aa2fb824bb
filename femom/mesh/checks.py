"""Refuse cells that no solver can use, and report parts that touch without being joined."""

from dataclasses import replace

import numpy as np

from femom.errors import InputError
from femom.mesh.cells import Cells, format_point
from femom.mesh.contacts import coinciding_nodes, exterior_facets, find_contacts

# The smallest volume of a cell, as a fraction of the product of its edges from one vertex.
FLATNESS = 1e-10


def check_cells(cells: Cells) -> None:
    """Refuse cells that are flat, folded, or as long as a period."""
    if not np.isfinite(cells.nodes).all():
        raise InputError("The mesh has coordinates that are not finite numbers. Generate it again.")
    signs = []
    relative = cells.nodes - cells.nodes[:, :1]
    samples = cells.shape.lattice(4 if cells.degree == 2 else 1)
    for gradient in cells.shape.gradients(cells.degree, samples):
        tangents = gradient @ relative
        lengths = np.linalg.norm(tangents, axis=2, keepdims=True)
        volumes = np.linalg.det(tangents / np.where(lengths > 0, lengths, 1))
        signs.append(np.sign(volumes) * (np.abs(volumes) > FLATNESS))
    # Either orientation is fine, as long as it is the same all over the cell.
    negative, positive = np.min(signs, axis=0) < 0, np.max(signs, axis=0) > 0
    cure = "Refine the mesh there" + (", or set Mesh.HighOrderOptimize = 2 in Gmsh." if cells.degree == 2 else ".")
    _refuse(cells, negative & positive, "inverted (folded or not convex)", cure)
    _refuse(cells, ~np.all(signs, axis=0), "degenerate (flat)", "Generate the mesh again.")
    ordered = np.sort(cells.vertices, axis=1)
    _refuse(
        cells,
        (ordered[:, 1:] == ordered[:, :-1]).any(axis=1),
        "as long as a whole period",
        "Make the mesh finer: no edge may reach across a period.",
    )


def check_neighbours(cells: Cells, facet_numbers: np.ndarray) -> None:
    """Refuse the mesh unless each facet has one cell, or one on each side."""
    sharing = np.bincount(facet_numbers.ravel())[facet_numbers]
    cure = "Remove overlapping parts of the geometry (BooleanFragments in Gmsh) and generate the mesh again."
    _refuse(cells, (sharing > 2).any(axis=1), "on a facet that three or more cells share", cure)
    order = cells.vertices[:, cells.shape.facets].argsort(axis=2)
    corners = np.take_along_axis(cells.corners[:, cells.shape.facets], order[..., None], axis=2)
    centres = cells.corners.mean(axis=1)
    sides = np.sign(np.linalg.det(corners - centres[:, None, None]))
    same_side = np.abs(np.bincount(facet_numbers.ravel(), sides.ravel()))[facet_numbers] > 1
    _refuse(cells, same_side.any(axis=1), "inverted or overlapped by an inverted neighbour", "Generate the mesh again.")


def check_contacts(cells: Cells, facet_numbers: np.ndarray) -> Cells:
    """Refuse overlapping parts. Return the cells, with a note and a warning if parts touch without being joined."""
    exterior = exterior_facets(facet_numbers)
    if not len(exterior):
        return cells
    contacts = find_contacts(cells, exterior)
    if len(contacts.overlaps):
        raise InputError(
            f"Parts of the mesh overlap near {format_point(contacts.overlaps[0])}, so that region would count twice. "
            "Cut one part out of the other (BooleanDifference in Gmsh) or merge them (BooleanFragments), and "
            "generate the mesh again."
        )
    cure = "add Coherence; or BooleanFragments in Gmsh, or merge the parts in your mesher, and generate the mesh again."
    if len(contacts.facets):
        count, place = len(np.unique(contacts.facets)), format_point(contacts.places[0])
        note = f"unglued: {count} exterior facets lie against other cells, the first near {place}"
        warning = (
            f"The mesh is not glued near {place}: {count} exterior facets coincide with the sides of other cells "
            f"without sharing their nodes, so they act as a wall. If that is not meant as a slit or thin baffle, {cure}"
        )
    elif len(places := coinciding_nodes(cells, exterior, cells.vertices)[1]):
        place = format_point(places[0])
        note = f"unglued: distinct nodes coincide, the first at {place}"
        warning = (
            f"The mesh is not glued at {place}: distinct nodes coincide, and nothing passes between their cells. "
            f"If the parts are meant to be joined, {cure}"
        )
    else:
        return cells
    return replace(cells, notes=(*cells.notes, note), warnings=(*cells.warnings, warning))


def _refuse(cells: Cells, faulty: np.ndarray, fault: str, cure: str) -> None:
    if faulty.any():
        place = format_point(cells.corners[faulty.argmax()].mean(axis=0))
        raise InputError(f"{faulty.sum()} of the mesh's {len(cells)} cells are {fault}, the first near {place}. {cure}")
