"""The pictures of a response and of modes."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from femom.arrays import Array
from femom.drawing import Figure, labelled, literal, panels, save
from femom.picture import Picture
from femom.results.field_plots import draw_quantity, flattened
from femom.results.snapshot import Snapshot

if TYPE_CHECKING:
    from femom.results.spectrum import Spectrum

MOST_SHAPES, MOST_CURVES = 8, 9
DEEPEST = -80  # dB


def _frequencies(spectrum: "Spectrum") -> tuple[Array, str]:
    """Return them as the user gave them, with a label."""
    case = spectrum.record["case"]
    if case[spectrum.record["kind"]]["frequency"] is None:
        return spectrum["omega"], "ω" + " (1/s)" * (case["units"] != "normalized")
    return spectrum["frequency"], "frequency" + " (Hz)" * (case["units"] != "normalized")


def _curves(spectrum: "Spectrum") -> dict[str, dict[str, Array]]:
    """Return those of each panel, by its title."""
    ports, probes = spectrum.record["ports"], spectrum.record["case"]["output"]["probes"]
    scattering = {f"{to} ← {origin}": abs(spectrum[f"S.{to}.{origin}"]) for origin in ports for to in ports}
    powers = {name: values for name, values in spectrum.columns.items() if name.startswith(("absorbed.", "outflow."))}
    largest = max([abs(values).max() for values in powers.values()], default=0)
    fields = {probe: np.linalg.norm([spectrum[f"{probe}.E{axis}"] for axis in "xyz"], axis=0) for probe in probes}
    units = spectrum.units
    found = {
        "|S| in dB": {name: 20 * np.log10(np.maximum(size, 10 ** (DEEPEST / 20))) for name, size in scattering.items()},
        labelled("mean power", units.get(next(iter(powers), ""))): {
            name: values for name, values in powers.items() if abs(values).max() > 1e-7 * largest
        },
        labelled("|E| at the probes", units.get(f"{next(iter(probes), '')}.Ex.re")): fields,
    }
    return {title: curves for title, curves in found.items() if curves}


def _draw_size(axes: Axes, snapshot: Snapshot, plane: str | None, name: str, where: str) -> None:
    flat, axis_names = flattened(snapshot, plane)
    values = flat[name]
    sizes = np.linalg.norm(values, axis=1) if values.ndim > 1 else abs(values) if np.iscomplexobj(values) else values
    draw_quantity(axes, replace(flat, data={name: sizes}), axis_names, name)
    title = f"|{name}|" if np.iscomplexobj(values) else name
    axes.set(title=f"{labelled(literal(title), snapshot.unit(name))} {where}")


def _main_quantity(snapshot: Snapshot) -> str:
    return next((name for name, values in snapshot.data.items() if values.any()), "E")


def _response(spectrum: "Spectrum", names: list[str], index: int, plane: str | None) -> list[Axes]:
    (frequencies, label), curves = _frequencies(spectrum), _curves(spectrum)
    snapshot = spectrum.snapshot(index) if spectrum.series else None
    if snapshot:
        names = names or [_main_quantity(snapshot), *["absorbed"] * bool(snapshot["absorbed"].any())]
    axes = panels(len(curves) + len(names) * bool(snapshot))[1]
    for panel, (title, own) in zip(axes, curves.items()):
        shown = list(own.items())[:MOST_CURVES]
        lines = [
            panel.plot(frequencies, values, marker="o" * (len(values) < 20), markersize=4)[0] for _, values in shown
        ]
        panel.legend(lines, [literal(name) for name, _ in shown], fontsize="small")
        panel.set(title=title, xlabel=label)
        panel.grid(alpha=0.3)
    for panel, name in zip(axes[len(curves) :], names):
        assert snapshot is not None
        value = frequencies[abs(spectrum["omega"] - snapshot.time).argmin()]
        _draw_size(panel, snapshot, plane, name, f"at {label[0]} = {value:.4g}")
    return axes


def _modes(spectrum: "Spectrum", names: list[str], plane: str | None) -> list[Axes]:
    (frequencies, label), count = _frequencies(spectrum), min(len(spectrum.series), MOST_SHAPES)
    axes, growth = panels(1 + count)[1], spectrum["growth_rate"]
    growth = np.where(abs(growth) > 1e-9 * abs(spectrum["omega"]), growth, 0)  # the rest is round-off
    kinds = {"spurious": spectrum["spurious"] > 0, "local": spectrum["local"] > 0}
    for (name, chosen), marker in zip({"modes": ~np.any(list(kinds.values()), axis=0), **kinds}.items(), "oxs"):
        if chosen.any():
            axes[0].plot(frequencies[chosen], growth[chosen], marker, label=name)
            axes[0].legend(fontsize="small")
    axes[0].set(xlabel=label, ylabel="growth rate", title="spectrum")
    axes[0].grid(alpha=0.3)
    for k, panel in enumerate(axes[1:]):
        snapshot = spectrum.snapshot(k)
        quality = f", Q = {spectrum['Q'][k]:.4g}" * bool(growth[k] < 0)
        _draw_size(
            panel, snapshot, plane, (names or [_main_quantity(snapshot)])[0], f"at {frequencies[k]:.5g}{quality}"
        )
    return axes


def draw(spectrum: "Spectrum", path: Path, names: list[str], index: int, plane: str | None) -> Picture:
    is_response = spectrum.record["kind"] == "response"
    axes = _response(spectrum, names, index, plane) if is_response else _modes(spectrum, names, plane)
    figure = axes[0].get_figure(root=True) if axes else panels(0)[0]
    assert isinstance(figure, Figure)
    if spectrum.record["status"] != "finished":
        figure.suptitle(f"status: {spectrum.record['status']}", color="firebrick")
    return save(figure, path)
