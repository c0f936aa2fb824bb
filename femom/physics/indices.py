"""Multi-indices."""

from functools import cache
from itertools import combinations_with_replacement

Index = tuple[int, ...]
AXES = "xyz"


@cache
def multi_indices(dimensions: int, degree: int) -> tuple[Index, ...]:
    """All indices up to a degree, in the order 1, x, y, z, xx, xy, ..."""
    return tuple(
        tuple(axes.count(axis) for axis in range(dimensions))
        for order in range(degree + 1)
        for axes in combinations_with_replacement(range(dimensions), order)
    )


def stepped(index: Index, axis: int, by: int = 1) -> Index:
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


def first_axis(index: Index) -> int:
    return next(axis for axis, count in enumerate(index) if count)


def letters(index: Index) -> str:
    """(2, 1, 0) is "xxy"."""
    return "".join(name * count for name, count in zip(AXES, index, strict=False))


def moment_name(index: Index) -> str:
    """The paper's n, P and S, and C above them."""
    return "n" if not any(index) else f"{'PSC'[min(sum(index), 3) - 1]}_{letters(index)}"
