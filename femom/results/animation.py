"""A run's snapshots as an animated GIF. The scales stay fixed, so that the frames can be compared.

The snapshots are read once for the scales and again for the frames, since together they may not fit in memory.
"""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from femom.drawing import Figure, panels
from femom.errors import InputError
from femom.picture import Picture
from femom.results.field_plots import (
    colour_range,
    default_names,
    draw_phase_space,
    draw_quantity,
    flattened,
    widest_momentum,
)
from femom.results.run_data import RunData

MAX_FRAMES = 120
FRAME_MILLISECONDS = 100


def _colour_limits(results: RunData, indices: range, names: list[str], plane: str | None) -> list[tuple[float, float]]:
    """Return the range of each quantity over all frames."""
    snapshots = (flattened(results.snapshot(index), plane)[0] for index in indices)
    ranges = np.array([[colour_range(snapshot[name], name) for name in names] for snapshot in snapshots])
    limits = []
    for k, name in enumerate(names):
        low, high = ranges[:, k, 0].min(), ranges[:, k, 1].max()
        is_signed = low < 0 < high and not name.endswith(".density")
        limits.append((min(low, -high), max(high, -low)) if is_signed else (low, high))
    return limits


def _momentum_scale(results: RunData, indices: range, species: str) -> tuple[int, float, float]:
    """Return the axis of a phase space's momentum, and the range of that over all frames."""
    axis, extremes = widest_momentum(results.snapshot(indices[-1], species)), []
    for index in indices:
        along = results.snapshot(index, species)["momentum"][:, axis]
        extremes += [along.min(), along.max()] if len(along) else []
    return axis, min(extremes, default=0.0), max(extremes, default=0.0)


def _rendered(figure: Figure) -> Image.Image:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize()


def animate(results: RunData, path: Path, names: list[str], particles: list[str], plane: str | None) -> Picture:
    """A name is that of a quantity, or of one of the species of `particles`, whose phase space is then drawn."""
    count = len(results.snapshot_times)
    if count < 3:
        raise InputError(f"an animation needs more than this run's {count} snapshots. Set output.snapshots_every.")
    if path.suffix.lower() != ".gif":
        raise InputError(f"an animation is a GIF, so end {path} in .gif.")
    indices = range(0, count, -(-count // MAX_FRAMES))
    if not names:
        from_start = [name for name in particles if f"{name}.particle_mass" not in results.diagnostics]
        names = (default_names(flattened(results.snapshot(count // 2), plane)[0], 1)[:3] or ["Ex"]) + from_start[:1]
    quantities = [name for name in names if name not in particles]
    limits = _colour_limits(results, indices, quantities, plane)
    phase_spaces = {name: _momentum_scale(results, indices, name) for name in names if name in particles}
    frames = []
    for index in indices:
        snapshot, axis_names = flattened(results.snapshot(index), plane)
        figure, axes = panels(len(quantities) + len(phase_spaces))
        for name, own_limits in zip(quantities, limits):
            draw_quantity(axes.pop(0), snapshot, axis_names, name, own_limits)
        for panel, (species, (axis, low, high)) in zip(axes, phase_spaces.items()):
            draw_phase_space(panel, results, species, index, axis)
            panel.update_datalim([(snapshot.points[:, 0].min(), low), (snapshot.points[:, 0].max(), high)])
            panel.autoscale_view()
        frames.append(_rendered(figure))
    path.parent.mkdir(parents=True, exist_ok=True)
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=FRAME_MILLISECONDS, loop=0)
    return Picture(path)
