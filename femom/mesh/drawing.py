"""A picture of a mesh's boundaries."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from femom.errors import InputError
from femom.mesh.cells import format_point
from femom.mesh.mesh import Mesh
from femom.parallel import on_root


def draw_boundaries(mesh: Mesh, path: str | os.PathLike[str]) -> None:
    """Save a picture of a mesh's boundaries, with a legend of their names and numbers. Collective.

    Each boundary has its own colour, and so has each overlap of boundaries. A 3D mesh is shown from two sides.

    Args:
        mesh: The mesh to draw.
        path: The file to write. Its suffix chooses the format, such as `.png`, `.pdf` or `.svg`.

    Raises:
        InputError: The file cannot be written.
    """
    pieces = mesh.comm.gather(mesh.exterior_facets())

    def draw() -> None:
        markers, outlines = (np.concatenate(parts) for parts in zip(*pieces))
        figure = _figure(mesh, markers, outlines)
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(path, dpi=130, bbox_inches="tight", pad_inches=0.3)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot write the picture '{path}': {error}. Choose another path.") from error

    on_root(mesh.comm, draw)


def _figure(mesh: Mesh, markers: np.ndarray, outlines: np.ndarray) -> Any:
    # A bare Figure needs no display and leaves the user's pyplot backend alone.
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    count = len(mesh.markers)
    palette = colormaps["tab10"](np.arange(count)) if count <= 10 else colormaps["turbo"](np.linspace(0, 1, count))
    colours = palette[np.searchsorted(mesh.markers, markers)]
    figure = Figure(figsize=((7, 1.8), (7, 5), (12, 5))[mesh.dimension - 1], layout="constrained")
    (_draw_1d, _draw_2d, _draw_3d)[mesh.dimension - 1](figure, mesh, outlines, colours)
    handles = [
        Patch(color=colour, label=" and ".join(b.label for b in mesh.boundaries if marker in b.markers))
        for marker, colour in zip(mesh.markers, palette)
    ]
    if handles:
        legend = figure.legend(handles=handles, loc="outside right center", ncols=1 + count // 25)
        for text in legend.get_texts():
            text.set_parse_math(False)
    periods = ", ".join(map(format_point, mesh.periods))
    figure.suptitle(("Boundaries" if handles else "No boundaries") + (f"; periods {periods}" if periods else ""))
    return figure


def _draw_1d(figure: Any, mesh: Mesh, outlines: np.ndarray, colours: np.ndarray) -> None:
    axes = figure.add_subplot(xlabel="x", yticks=[])
    axes.plot([mesh.lower[0], mesh.upper[0]], [0, 0], color="0.6")
    axes.scatter(outlines[:, 0, 0], np.zeros(len(outlines)), c=colours, s=120, zorder=3)


def _draw_2d(figure: Any, mesh: Mesh, outlines: np.ndarray, colours: np.ndarray) -> None:
    from matplotlib.collections import LineCollection

    extents = mesh.upper - mesh.lower
    axes = figure.add_subplot(xlabel="x", ylabel="y", aspect="equal" if extents.max() < 20 * extents.min() else "auto")
    axes.add_collection(LineCollection(list(outlines), colors=colours, linewidths=3, capstyle="round"))
    axes.update_datalim([mesh.lower, mesh.upper])
    axes.autoscale_view()


def _draw_3d(figure: Any, mesh: Mesh, outlines: np.ndarray, colours: np.ndarray) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    extents = mesh.upper - mesh.lower
    # Two opposite views show every side, and transparency shows the walls inside.
    for index, (elevation, azimuth) in enumerate([(25, -60), (-25, 120)], start=1):
        axes = figure.add_subplot(1, 2, index, projection="3d", elev=elevation, azim=azimuth)
        if len(outlines):
            faces = Poly3DCollection(outlines, facecolors=colours, edgecolors=0.6 * colours, linewidths=0.2, alpha=0.75)
            axes.add_collection3d(faces)
        for name, lower, upper in zip("xyz", mesh.lower, mesh.upper):
            axes.set(**{f"{name}label": name, f"{name}lim": (lower, upper)})
        axes.locator_params(nbins=4)
        axes.set_box_aspect(np.maximum(extents, extents.max() / 10), zoom=0.85)
