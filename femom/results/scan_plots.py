"""The picture of a scan."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from femom.arrays import Array
from femom.drawing import labelled, literal, panels, save
from femom.errors import InputError
from femom.picture import Picture
from femom.results.columns import column_of
from femom.results.scan_status import BROKE_DOWN, FAILED, FINISHED

if TYPE_CHECKING:
    from femom.results.scan import Scan

Table = Mapping[str, Array]
MOST_PANELS, MOST_LABELS = 6, 10
LOG_RATIO = 30  # of the greatest value of a key to the least, from which its axis is logarithmic
# The columns that are drawn unless others are named, best first.
USUAL = {
    "run": (r".+\.(E[xyz]|potential)", "energy(_electric|_magnetic)?", r"[^.]+\.(energy|mass)", r".+\.density"),
    "response": (r"S\..+", r"absorbed\..+", r"supplied\..+", r".+\.E[xyz]", r"outflow\..+"),
}


def _whole_tables(scan: "Scan") -> dict[int, Table]:
    """Return all frequencies or modes of each case that has some. For a run, or without its folder, the last row."""
    tables: dict[int, Table] = {}
    for number, case in enumerate(scan.record["cases"]):
        if case.get("last"):
            tables[number] = {name: values[number : number + 1] for name, values in scan.columns.items()}
            if scan.record["study"] != "run":
                with suppress(InputError):
                    tables[number] = {**tables[number], **scan.results(number)._columns()}
    return tables


def _drawn(table: Table, name: str, count: int) -> Array:
    """Return a column, or the size of a complex one. It is NaN if this case lacks it."""
    try:
        values = column_of(table, name)
    except InputError:
        return np.full(count, np.nan)
    return np.broadcast_to(abs(values) if np.iscomplexobj(values) else values, count)


def _usual_names(scan: "Scan") -> list[str]:
    """Return those that stand above the round-off of their kind. Those that change from case to case come first."""
    study, keys, found = scan.record["study"], scan.record["keys"], []
    if study == "modes":
        is_lossy = np.nanmin(abs(scan["growth_rate"] / scan["omega"])) > 1e-9
        return [_frequency_column(scan), *["growth_rate", "Q"] * bool(is_lossy)]
    names = dict.fromkeys(re.sub(r"\.(re|im)$", "", name) for name in scan.columns if name not in keys)
    for pattern in USUAL[study]:
        sizes = {name: abs(np.nan_to_num(scan[name])).max() for name in names if re.fullmatch(pattern, name)}
        found += [name for name, size in sizes.items() if size > 1e-7 * max(sizes.values())]
    changes = [name for name in found if np.nanstd(scan[name]) > 1e-9 * np.nanmax(abs(scan[name]))]
    return (changes or found or ["energy"])[:MOST_PANELS]


def _frequency_column(scan: "Scan") -> str:
    """Return "omega" or "frequency", whichever the case file gives."""
    tables = {key.lower(): table for key, table in scan.record["case_file"].items()}
    return "omega" if "omega" in map(str.lower, tables.get(scan.record["study"], ())) else "frequency"


def _legend(axes: Axes, lines: list, labels: list[str]) -> None:
    """With many curves, it names some that span the range."""
    shown = np.unique(np.linspace(0, len(lines) - 1, MOST_LABELS).round().astype(int))
    if any(labels):
        axes.legend([lines[k] for k in shown], [literal(labels[k]) for k in shown], fontsize="x-small")


def _colours(count: int) -> list:
    return [f"C{k}" for k in range(count)] if count <= 4 else list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def _against_frequency(axes: Axes, scan: "Scan", tables: Mapping[int, Table], name: str) -> tuple[list, list[str]]:
    """Draw a curve for each case. Return the lines and their labels."""
    along = _frequency_column(scan)
    lines = [
        axes.plot(table[along], _drawn(table, name, len(table[along])), color=colour)[0]
        for table, colour in zip(tables.values(), _colours(len(tables)))
    ]
    axes.set(xlabel=labelled(along, scan.units.get(along)))
    return lines, [scan.label(number) for number in tables]


def _against_key(axes: Axes, scan: "Scan", tables: Mapping[int, Table], name: str) -> tuple[list, list[str]]:
    """Draw a curve for each combination of the other keys. Return the lines and their labels."""
    key, *others = scan.record["keys"]
    along, curves, lines = scan[key], dict[str, list[int]](), []
    is_text = along.dtype.kind == "U"
    if is_text:
        texts = list(dict.fromkeys(along.tolist()))
        along = np.array([texts.index(value) for value in along])
        axes.set_xticks(range(len(texts)), map(literal, texts))
    elif along.min() > 0 and along.max() > LOG_RATIO * along.min() and np.median(along) < along.max() / 4:
        axes.set(xscale="log")
    for number in sorted(tables, key=along.__getitem__):
        curves.setdefault(", ".join(f"{other} = {scan[other][number]}" for other in others), []).append(number)
    for numbers, colour in zip(curves.values(), _colours(len(curves))):
        counts = [max(map(len, tables[number].values())) for number in numbers]
        values = np.concatenate([_drawn(tables[number], name, count) for number, count in zip(numbers, counts)])
        style = "o" if is_text or max(counts) > 1 else "o-"  # a line through several modes would join the wrong ones
        lines += axes.plot(np.repeat(along[numbers], counts), values, style, color=colour, markersize=4)
    for place in np.unique(along[np.isin(scan["status"], (FAILED, BROKE_DOWN))]):
        axes.axvline(place, color="firebrick", linestyle=":")
    axes.set(xlabel=literal(key))
    return lines, list(curves)


def draw(scan: "Scan", path: Path, names: list[str]) -> Picture:
    if not (tables := _whole_tables(scan)):
        raise InputError("no case of this scan has results, so there is nothing to draw. See its column `status`.")
    names = names or _usual_names(scan)
    is_swept = scan.record["study"] == "response" and any(len(table["omega"]) > 1 for table in tables.values())
    figure, axes = panels(len(names))
    for panel, name in zip(axes, names):
        if (column := scan[name]).dtype.kind == "U":
            raise InputError(f"the column {name} holds text, so it cannot be drawn. Name one of numbers.")
        lines, labels = (_against_frequency if is_swept else _against_key)(panel, scan, tables, name)
        title, unit = (f"|{name}|", f"{name}.re") if np.iscomplexobj(column) else (name, name)
        panel.set(title=labelled(literal(title), scan.units.get(unit)))
        panel.grid(alpha=0.3)
        if panel is axes[0]:
            _legend(panel, lines, labels)
    if unfinished := int((scan["status"] != FINISHED).sum()):
        figure.suptitle(f"{unfinished} of {len(scan)} cases did not finish", color="firebrick")
    return save(figure, path)
