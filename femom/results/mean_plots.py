"""Pictures of the means over a window of time, and of energy distributions."""

import numpy as np

from femom.drawing import Figure, labelled, literal, panels
from femom.physics.units import physical_constants
from femom.results.field_plots import draw_quantity, flattened
from femom.results.run_data import RunData

SHOWN_SHARE = 1e-4  # of the particles, which may lie beyond the right edge of a distribution's picture


def means_figure(results: RunData, names: list[str], index: int, plane: str | None) -> Figure:
    means, axis_names = flattened(results.means(index), plane)
    usual = ("potential", "E_rms", "density", "temperature", "heating")
    names = names or [name for kind in usual for name in means.names() if name.endswith(kind) and means[name].any()]
    figure, axes = panels(len(names))
    for panel, name in zip(axes, names):
        draw_quantity(panel, means, axis_names, name)
        title = f"mean of {literal(name)}" if name != "E_rms" else "root mean square of E"
        panel.set(title=labelled(title, means.unit(name)))
    figure.suptitle(f"over the window that ends at t = {means.time:.4g}")
    return figure


def distributions_figure(results: RunData, names: list[str], index: int, plane: str | None) -> Figure:
    table, units = results.distributions(index), results.record["case"]["units"]
    unit, label = (1.0, "unit of energy") if units == "normalized" else (physical_constants(units)["eV"], "eV")
    energies, widths = table.pop("energy"), table.pop("energy_width")
    names = [name for name in table if table[name].any() and name in (names or table)]
    figure, axes = panels(len(names))
    for panel, name in zip(axes, names):
        is_in_mesh, shares = name in results.record["particles"], np.cumsum(table[name] * widths)
        last = energies[np.searchsorted(shares, (1 - SHOWN_SHARE) * shares[-1])]
        edges = np.linspace(0, 1.05 * last, 101)  # even bins, since the narrow ones near zero hold little but noise
        counts = np.diff(np.interp(edges, energies + widths / 2, shares, left=0)) / np.diff(edges / unit)
        panel.stairs(counts, edges / unit, baseline=None)
        panel.set(
            title=literal(name if is_in_mesh else " at ".join(name.rsplit(".", 1))),
            xlabel="kinetic energy" + " (eV)" * (units != "normalized"),
            ylabel=f"particles per {label}" + " and unit of time" * (not is_in_mesh),
            yscale="log" if is_in_mesh else "linear",
        )
    return figure
