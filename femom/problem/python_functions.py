"""Python functions that need real numbers, such as `np.interp`, `np.where` or SciPy's interpolators, as profiles."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.errors import InputError
from femom.symbolic.expression import Scalar
from femom.symbolic.external import External
from femom.symbolic.tracing import POSITION, TIME

Sampler = Callable[[Array, Array | float], Any]  # of x [axis, point] and t [point], or of one point's x [axis] and t
TRIAL_COORDINATES = (0.0, 1.0, 0.5)


def is_interpolator(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.interpolate") and callable(value)


def from_interpolator(interpolator: Any) -> Sampler:
    """Hand a SciPy interpolator the coordinates that it takes, in its own layout, and put components first."""
    if hasattr(interpolator, "get_coeffs") and hasattr(interpolator, "ev"):  # the bivariate splines
        return lambda x, t: interpolator.ev(x[0], x[1])
    if hasattr(interpolator, "grid"):
        count = len(interpolator.grid)
    elif hasattr(interpolator, "points") or hasattr(interpolator, "neighbors"):
        count = (interpolator.points if hasattr(interpolator, "points") else interpolator.y).shape[1]
    else:
        return lambda x, t: interpolator(x[0]).T

    def sample(x: Array, t: Array | float) -> Any:
        values = interpolator(np.atleast_2d(x[:count].T))
        return values.T if x.ndim > 1 else values[0]

    return sample


def _has_components(result: Array | float, points_shape: tuple[int, ...]) -> bool:
    return isinstance(result, list | tuple) or np.ndim(result) > len(points_shape)


class PythonFunction(External):
    """One component of a user's function. It is called on whole arrays if it takes them, else point by point."""

    def __init__(self, sampler: Sampler, component: int | None, label: str) -> None:
        super().__init__(label)
        self._sampler, self._component = sampler, component

    def _sample(self, x: Array, t: Array | float) -> Array:
        result = self._sampler(x, t)
        values = np.asarray(result if self._component is None else result[self._component], dtype=float)
        return np.broadcast_to(values if values.size != 1 else values.reshape(()), x.shape[1:])

    def _one_point(self, x: Array, t: float) -> float:
        try:
            return float(self._sample(x, t))
        except Exception as error:
            place = ", ".join(f"{coordinate:.4g}" for coordinate in x)
            raise InputError(
                f"{self.label}: the function gave no number at x = ({place}) ({type(error).__name__}: {error}). "
                "It must give one at every point of the mesh, from the coordinates x[0], x[1] and x[2]."
            ) from error

    def values(self, *arguments: Array) -> Array:
        x = np.array(arguments[:3])
        t = arguments[3] if len(arguments) > 3 else np.zeros(x.shape[1])
        if not len(t):
            return t
        with suppress(Exception):  # what fails on arrays may still work on single points
            whole = self._sample(x.copy(), t)
            # A reduction such as np.linalg.norm(x) mixes the points up, and still gives an answer.
            trial = [0, len(t) // 3, len(t) - 1, int(abs(np.nan_to_num(whole)).argmax())]
            singly = [self._sample(x[:, k].copy(), t[k]) for k in trial] if self._takes_points(x, t) else whole[trial]
            if np.allclose(whole[trial], singly, rtol=1e-9, atol=1e-12 * abs(whole[trial[-1]]), equal_nan=True):
                return whole
        return np.array([self._one_point(point.copy(), time) for point, time in zip(x.T, t)])

    def _takes_points(self, x: Array, t: Array) -> bool:
        with suppress(Exception):
            self._sample(x[:, 0].copy(), t[0])
            return True
        return False


def sampled(sampler: Sampler, label: str, timed: bool, vector: bool | None) -> Scalar | list[Scalar]:
    """Return an expression that calls the function, or one for each component. `vector` is None if either will do."""
    arguments = (*POSITION, TIME) if timed else POSITION
    scalar = PythonFunction(sampler, None, label)(*arguments)
    if vector is False:
        return scalar
    # The mesh is not known yet. No interpolator finds an empty array out of its range.
    trials: list[tuple[Array, Array | float]] = [(np.zeros((3, 0)), np.zeros(0))]
    trials += [(np.full(3, coordinate), 0.0) for coordinate in TRIAL_COORDINATES]
    failure: Exception | None = None
    for x, t in trials:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                result = sampler(x, t)
        except Exception as error:
            failure = failure or error
            continue
        if not _has_components(result, x.shape[1:]):
            return scalar
        # Only a zero that stands beside arrays is surely zero everywhere.
        on_arrays = x.ndim > 1 and any(np.ndim(component) for component in result)
        return [
            0
            if on_arrays and type(component) in (int, float) and component == 0
            else PythonFunction(sampler, k, f"{label}[{k}]")(*arguments)
            for k, component in enumerate(result)
        ]
    if vector is None:
        return scalar
    raise InputError(
        f"{label}: the function failed on symbols, on arrays and on numbers ({type(failure).__name__}: {failure}). "
        "Correct it, or give a list with one function for each component."
    )
