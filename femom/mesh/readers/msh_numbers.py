"""Read the numbers of one section of an MSH file in order, whether it is text or binary."""

import warnings
from typing import Literal

import numpy as np

Kind = Literal["int", "size", "double"]


class Numbers:
    """`types` gives the binary type of each kind of number, or is None for text. Raises ValueError on bad data."""

    def __init__(self, body: bytes, types: dict[Kind, np.dtype] | None = None) -> None:
        self._body, self._types, self._position = body, types, 0
        if types is None:
            with warnings.catch_warnings():
                # Older NumPy only warns about a stray word, and stops there; the numbers then run out.
                warnings.simplefilter("ignore", DeprecationWarning)
                self._values = np.fromstring(body, sep=" ") if body.strip() else np.zeros(0)

    def take(self, count: int, kind: Kind) -> np.ndarray:
        if count < 0:
            raise ValueError("negative count")
        if self._types is None:
            values = self._values[self._position : self._position + count]
            self._position += count
        else:
            values = np.frombuffer(self._body, self._types[kind], count, self._position)
            self._position += values.nbytes
        if len(values) < count or (kind != "double" and not np.isfinite(values).all()):
            raise ValueError("too few numbers")
        return values.astype(float if kind == "double" else np.int64)

    def one(self, kind: Kind) -> int:
        return int(self.take(1, kind)[0])

    def remaining_integers(self) -> np.ndarray:
        if self._types is None:
            return self.take(len(self._values) - self._position, "int")
        return self.take((len(self._body) - self._position) // self._types["int"].itemsize, "int")
