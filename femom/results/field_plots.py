"""Pictures of snapshots."""

from collections.abc import Sequence

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.tri import Triangulation

from femom.arrays import Array
from femom.drawing import labelled, literal
from femom.results.run_data import RunData
from femom.results.slices import cut
from femom.results.snapshot import Snapshot
from femom.results.units import UnitNames

MAX_PARTICLES_DRAWN = 50_000
PARTICLE_COLOUR = "darkorange"  # the colour of what a fluid has handed over


def flattened(snapshot: Snapshot, plane: str | None) -> tuple[Snapshot, str]:
    return cut(snapshot, plane) if snapshot.cells.shape[1] == 4 else (snapshot, "xy"[: snapshot.cells.shape[1] - 1])


def default_names(snapshot: Snapshot, components: int) -> list[str]:
    """The strongest components of E and of B, and the densities."""
    names = []
    for field in "EB":
        sizes = abs(snapshot[field]).max(axis=0)
        names += [
            field + "xyz"[axis] for axis in sorted(np.argsort(-sizes)[:components]) if sizes[axis] > 1e-8 * sizes.max()
        ]
    return names + [name for name in snapshot.names() if name.endswith(".density")]


def colour_range(values: Array, name: str) -> tuple[float, float]:
    """Symmetric about zero for a quantity with both signs. A few extreme points do not set the scale."""
    low, high = np.quantile(values, [0.002, 0.998])
    if low < 0 < high and not name.endswith(".density"):
        low, high = min(low, -high), max(high, -low)
    return float(low), float(high)


def _particle_density(snapshot: Snapshot, name: str) -> Array | None:
    """The part of a fluid's density that it has handed over to particles, or None."""
    kinetic = snapshot.data.get(name.removesuffix(".density") + ".particle_density")
    return kinetic if kinetic is not None and kinetic.any() else None


def _outline_particles(axes: Axes, snapshot: Snapshot, excess: Array) -> None:
    """Hatch where particles carry most of the density, which is where `excess` is positive."""
    if excess.max() > 0:
        with rc_context({"hatch.color": PARTICLE_COLOUR, "hatch.linewidth": 0.5}):
            triangles = Triangulation(snapshot.points[:, 0], snapshot.points[:, 1], snapshot.cells)
            axes.tricontourf(triangles, excess, levels=[0, 2 * excess.max()], colors="none", hatches=["..."])
            key = Patch(fill=False, hatch="...", edgecolor=PARTICLE_COLOUR, label="mostly particles")
        axes.legend(handles=[key], fontsize="small", loc="upper right")


def draw_quantity(
    axes: Axes, snapshot: Snapshot, axis_names: str, name: str, limits: Sequence[float] | None = None
) -> None:
    values, points, kinetic = snapshot[name], snapshot.points, _particle_density(snapshot, name)
    title, length = labelled(literal(name), snapshot.unit(name)), snapshot.unit("x")
    axes.set(title=f"{title} at t = {snapshot.time:.4g}", xlabel=labelled(axis_names[0], length))
    if len(axis_names) == 1:
        cells = snapshot.cells[np.argsort(points[snapshot.cells, 0].mean(axis=1))]
        order = np.take_along_axis(cells, np.argsort(points[cells, 0], axis=1), axis=1).ravel()
        axes.plot(points[order, 0], values[order], linewidth=1.2)
        if kinetic is not None:
            axes.fill_between(
                points[order, 0], kinetic[order], color=PARTICLE_COLOUR, linewidth=0, label="in particles"
            )
            axes.legend(fontsize="small", loc="upper right")
        if limits is not None and limits[1] > limits[0]:
            margin = 0.08 * (limits[1] - limits[0])
            axes.set_ylim(limits[0] - margin, limits[1] + margin)
        return
    low, high = limits or colour_range(values, name)
    image = axes.tripcolor(
        points[:, 0],
        points[:, 1],
        values,
        triangles=snapshot.cells,
        shading="gouraud",
        vmin=low,
        vmax=high,
        cmap="RdBu_r" if low == -high else "viridis",
        rasterized=True,
    )
    if kinetic is not None:
        _outline_particles(axes, snapshot, kinetic - 0.5 * values - 0.01 * high)
    width, height = np.ptp(points[:, :2], axis=0)
    aspect = "equal" if 0.15 < height / width < 4 else "auto"
    axes.set(ylabel=labelled(axis_names[1], length), aspect=aspect, facecolor="0.85")
    axes.margins(0)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.035, 1)))


def widest_momentum(particles: Snapshot) -> int:
    """Return the axis along which the momenta are spread most."""
    weights = particles["weight"]
    return int(np.argmax(np.cov(particles["momentum"].T, aweights=weights, ddof=0).diagonal())) if weights.any() else 0


def draw_phase_space(axes: Axes, results: RunData, species: str, index: int, axis: int | None = None) -> None:
    """`axis` is that of the momentum."""
    particles, units = results.snapshot(index, particles=species), UnitNames(results.record["case"])
    shown = slice(None, None, len(particles.points) // MAX_PARTICLES_DRAWN + 1)
    momentum, axis = particles["momentum"], widest_momentum(particles) if axis is None else axis
    weights = particles["weight"][shown]
    axes.scatter(
        particles.points[shown, 0],
        momentum[shown, axis],
        c=weights,
        cmap="Blues",
        linewidths=0,
        rasterized=True,
        s=np.clip(8000 / max(len(weights), 1), 1, 20),
        vmin=-0.4 * weights.max(initial=0),
    )
    axes.set(
        title=f"{literal(species)} at t = {particles.time:.4g}",
        xlabel=labelled("x", units.of_kind("length")),
        ylabel=labelled(f"momentum along {'xyz'[axis]}", units.of_kind("momentum")),
    )
