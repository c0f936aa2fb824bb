"""The pictures of a run."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from femom.arrays import Array
from femom.drawing import Figure, labelled, literal, panels, save
from femom.errors import InputError
from femom.picture import Picture
from femom.results.animation import animate
from femom.results.field_plots import default_names, draw_phase_space, draw_quantity, flattened
from femom.results.mean_plots import distributions_figure, means_figure
from femom.results.run_data import RunData
from femom.results.units import UnitNames


def _plot_curves(axes: Axes, times: Array, curves: dict[str, Array], title: str, log: bool = False) -> None:
    drawn = [
        axes.plot(times, np.where(values > 0, values, np.nan) if log else values, linewidth=1.2)[0]
        for values in curves.values()
    ]
    axes.set(title=title)
    if log and any((values > 0).any() for values in curves.values()):
        axes.set(yscale="log")
        axes.yaxis.set_major_formatter("{x:g}")  # typesetting the powers would take a sixth of the picture's time
    if drawn:
        axes.legend(drawn, map(literal, curves), fontsize="small", loc="best")


def _plot_history(
    axes: Axes, results: RunData, curves: dict[str, Array], title: str, unit_of: str = "", log: bool = False
) -> None:
    """Draw curves against time. `unit_of` is a column that has their unit."""
    units = UnitNames(results.record["case"])
    _plot_curves(axes, results["time"], curves, labelled(title, units.of_column(unit_of)), log)
    axes.set(xlabel=labelled("t", units.of_kind("time")))


def _nonzero(results: RunData, names: list[str]) -> dict[str, Array]:
    return {name: results[name] for name in names if results[name].any()}


def _species(results: RunData) -> list[str]:
    return list(results.record["case"]["species"])


def _draw_energies(axes: Axes, results: RunData) -> None:
    fields = [name for name in results.diagnostics if re.fullmatch(r"energy_(?!residual$|correction$)\w+", name)]
    names = ["energy", *fields, *(f"{name}.energy" for name in _species(results))]
    curves = _nonzero(results, names)
    peaks = [abs(values).max() for values in curves.values()] or [1]
    are_positive = all(values.max() > 0 for values in curves.values())  # gravity's energy is not
    log = are_positive and 1e-20 * max(peaks) < min(peaks) < 1e-3 * max(peaks)
    _plot_history(axes, results, curves, "energy", "energy", log)
    if log:
        axes.set_ylim(max(axes.get_ylim()[0], 1e-10 * min(peaks)), 3 * max(peaks))


def _draw_errors(axes: Axes, results: RunData) -> None:
    pairs = {
        "energy": ("energy_residual", "energy"),
        **{f"mass of {name}": (f"{name}.mass_residual", f"{name}.mass") for name in _species(results)},
    }
    if "energy_correction" in results.diagnostics:
        pairs["energy correction"] = ("energy_correction", "energy")
    curves = {
        label: abs(results[error]) / abs(results[whole]).max()
        for label, (error, whole) in pairs.items()
        if results[whole].any()
    }
    curves |= _nonzero(results, ["gauss_residual", "div_b"])
    _plot_history(axes, results, curves, "relative errors", log=True)
    if axes.get_yscale() == "log":
        axes.set_ylim(max(axes.get_ylim()[0], 1e-18), max(axes.get_ylim()[1], 1e-14))


def _peak_to_peak(values: Array) -> float:
    """A probe that was added when the run resumed has no values before then."""
    known = values[np.isfinite(values)]
    return float(np.ptp(known)) if len(known) else 0.0


def _probe_columns(results: RunData) -> list[str]:
    """Each probe's strongest component of E, or its densities if there is no field."""
    columns = []
    for probe in results.record["case"]["output"]["probes"]:
        strongest = max((f"{probe}.E{axis}" for axis in "xyz"), key=lambda name: _peak_to_peak(results[name]))
        columns += (
            [strongest]
            if _peak_to_peak(results[strongest])
            else [f"{probe}.{name}.density" for name in _species(results)]
        )
    return columns


def _particle_species(results: RunData) -> list[str]:
    """The species that have particles to draw. A fluid has none until it hands over."""
    names = results.record.get("particles", {}) if results.folder else []
    return [name for name in names if name not in _hybrid_species(results) or np.nanmax(results[f"{name}.count"]) > 0]


def _hybrid_species(results: RunData) -> list[str]:
    return [name for name in _species(results) if f"{name}.particle_mass" in results.diagnostics]


def _summary(results: RunData, names: list[str], index: int, plane: str | None) -> Figure:
    probes, particles = _probe_columns(results), _particle_species(results)[:1]
    pictures = []
    if results.snapshot_times:
        snapshot, axis_names = flattened(results.snapshot(index), plane)
        pictures = names or default_names(snapshot, 1)[:4]
    mass_fractions = {
        name: results[f"{name}.particle_mass"] / np.maximum(results[f"{name}.mass"], 1e-300)
        for name in _hybrid_species(results)
    }
    figure, axes = panels(len(pictures) + len(particles) + bool(mass_fractions) + 2 + bool(probes))
    for name in pictures:
        draw_quantity(axes.pop(0), snapshot, axis_names, name)
    for species in particles:
        draw_phase_space(axes.pop(0), results, species, index)
    if mass_fractions:
        _plot_history(axes.pop(0), results, mass_fractions, "share of the mass in particles")
    _draw_energies(axes[0], results)
    _draw_errors(axes[1], results)
    if probes:
        has_one_unit = len({name.endswith(".density") for name in probes}) == 1
        curves = {name: results[name] for name in probes[:6]}
        _plot_history(axes[2], results, curves, "probes", probes[0] * has_one_unit)
    if results.record["status"] != "finished":
        figure.suptitle(f"status: {results.record['status']}", color="firebrick")
    return figure


def _fields(results: RunData, names: list[str], index: int, plane: str | None) -> Figure:
    snapshot, axis_names = flattened(results.snapshot(index), plane)
    names = names or default_names(snapshot, 3) or ["Ex"]
    figure, axes = panels(len(names))
    for panel, name in zip(axes, names):
        draw_quantity(panel, snapshot, axis_names, name)
    return figure


def _budget(results: RunData, *unused: object) -> Figure:
    groups = [("energy", "energy_in.", "", "energy_residual")]
    groups += [(f"{name}.mass", "mass_in.", f".{name}", f"{name}.mass_residual") for name in _species(results)]
    groups += [("charge", "charge_in.", "", "charge_residual")] * bool(results["charge"].any())
    figure, axes = panels(len(groups))
    for panel, (total, prefix, suffix, residual) in zip(axes, groups):
        flows = [name for name in results.diagnostics if name.startswith(prefix) and name.endswith(suffix)]
        curves = {
            f"change of {total}": results[total] - results[total][0],
            **_nonzero(results, flows),
            "unexplained": results[residual],
        }
        _plot_history(panel, results, curves, f"budget of {literal(total)}", total)
        panel.lines[0].set(linewidth=4, alpha=0.4)
    return figure


def _spectrum(results: RunData, names: list[str], *unused: object) -> Figure:
    names, times = names or _probe_columns(results), results["time"]
    if not names or len(times) < 8:
        raise InputError("a spectrum needs a probe and at least 8 rows. Add [output.probes], or name a column.")
    known = np.isfinite([results[name] for name in names]).all(axis=0)
    if (times := times[known]).size < 8:
        raise InputError(f"{', '.join(names)} have values in fewer than 8 rows together. Name other columns.")
    even = np.linspace(times[0], times[-1], len(times))
    window, frequencies = np.hanning(len(even)), 2 * np.pi * np.fft.rfftfreq(8 * len(even), even[1] - even[0])
    curves = {}
    for name in names:
        signal = np.interp(even, times, results[name][known])
        amplitude = 2 * abs(np.fft.rfft((signal - signal.mean()) * window, 8 * len(even))) / window.sum()
        curves[f"{name}, peak at {frequencies[amplitude.argmax()]:.4g}"] = amplitude
    figure, (axes,) = panels(1, size=(7, 4))
    _plot_curves(axes, frequencies, curves, "amplitude spectrum", log=True)
    tallest = np.max(list(curves.values()), axis=0)
    axes.set(xlabel=labelled("angular frequency", UnitNames(results.record["case"]).of_kind("rate")))
    if tallest.any():
        axes.set(
            xlim=(0, min(2 * frequencies[tallest > 1e-3 * tallest.max()].max(), frequencies[-1])),
            ylim=(1e-6 * tallest.max(), 3 * tallest.max()),
        )
    return figure


def _phase(results: RunData, names: list[str], index: int, plane: str | None) -> Figure:
    names = names or _particle_species(results)
    if not names:
        raise InputError("this run has no particles, so it has no phase space to draw.")
    figure, axes = panels(len(names), size=(6, 4))
    for panel, name in zip(axes, names):
        draw_phase_space(panel, results, name, index)
    return figure


PLOTS: dict[str, Callable[..., Figure] | None] = {
    "summary": _summary,
    "fields": _fields,
    "budget": _budget,
    "spectrum": _spectrum,
    "phase": _phase,
    "means": means_figure,
    "distributions": distributions_figure,
    "animation": None,
}


def kinds_for(results: RunData) -> list[str]:
    """The still pictures that this run has the data for."""
    probes = _probe_columns(results)
    available = {
        "fields": results.snapshot_times,
        "phase": _particle_species(results),
        "means": results.mean_times,
        "distributions": results.mean_times and _particle_species(results),
        "animation": False,
        "spectrum": probes and np.isfinite([results[name] for name in probes]).all(axis=0).sum() >= 8,
    }
    return [kind for kind in PLOTS if available.get(kind, True)]


def draw(results: RunData, kind: str, path: Path, names: list[str], index: int, plane: str | None) -> Picture:
    if not len(results["time"]):
        raise InputError("this run has written no row yet. Try again in a moment.")
    if (still := PLOTS[kind]) is None:
        return animate(results, path, names, _particle_species(results), plane)
    return save(still(results, names, index, plane), path)
