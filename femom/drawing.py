"""What all pictures share."""

from pathlib import Path
from typing import Any

import matplotlib.figure
from matplotlib.axes import Axes

from femom.errors import InputError
from femom.picture import Picture, as_png

DPI = 110
SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


class Figure(matplotlib.figure.Figure):
    """It needs no display, leaves pyplot alone, and shows in a notebook whatever the backend is."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def literal(text: str) -> str:
    """Escape a user's name, so that Matplotlib does not read it as mathtext."""
    return text.replace("$", r"\$")


def labelled(name: str, unit: str | None) -> str:
    """Return a label for an axis, with the unit as it is printed: "V m^-1" becomes V/m."""
    if unit is None or unit == "1":
        return name
    above, below = list[str](), list[str]()
    for base, _, power in (factor.partition("^") for factor in unit.split()):
        size = power.lstrip("-")
        (below if "-" in power else above).append(base + size.translate(SUPERSCRIPTS) * (size != "1"))
    return f"{name} ({'/'.join([' '.join(above) or '1', *below])})"


def panels(count: int, columns: int = 3, size: tuple[float, float] = (4.6, 3.4)) -> tuple[Figure, list[Axes]]:
    columns = max(min(2 if count == 4 and columns == 3 else columns, count), 1)
    rows = max(-(-count // columns), 1)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), dpi=DPI, layout="constrained")
    found = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for axes in found:  # millimetres written out in metres would run into one another
        axes.ticklabel_format(scilimits=(-2, 4))
    return figure, found


def save(figure: Figure, path: Path, **options: Any) -> Picture:
    """The options are those of `savefig`."""
    engine = figure.get_layout_engine()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if engine:  # else saving would draw everything twice
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(path, **options)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write the picture {path}: {error}. Choose another name, ending in .png.") from None
    finally:
        figure.set_layout_engine(engine)
    picture = Picture(path)
    picture.figure = figure
    return picture
