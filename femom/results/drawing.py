"""What all pictures share."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from femom.errors import InputError

DPI = 110


def literal(text: str) -> str:
    """Escape a user's name, so that Matplotlib does not read it as mathtext."""
    return text.replace("$", r"\$")


def panels(count: int, columns: int = 3, size: tuple[float, float] = (4.6, 3.4)) -> tuple[Figure, list[Axes]]:
    columns = max(min(2 if count == 4 and columns == 3 else columns, count), 1)
    rows = max(-(-count // columns), 1)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    found = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for axes in found:  # millimetres written out in metres would run into one another
        axes.ticklabel_format(scilimits=(-2, 4))
    return figure, found


def save(figure: Figure, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if engine := figure.get_layout_engine():  # else saving would draw everything twice
            figure.set_dpi(DPI)
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(path, dpi=DPI)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write the picture {path}: {error}. Choose another name, ending in .png.") from None
