"""The scheme that a user's PETSc options make of one of femom's, found by trying them on a small linear problem."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI

from femom.arrays import Array
from femom.errors import Breakdown, InputError
from femom.fem.options import SOLVERS, STEPPER, Options, named
from femom.semidiscrete import StiffPart
from femom.timestepping.stepper import SCHEMES, Scheme, Stepper

TRIAL = "femom_trial_"
METHOD = ("ts_type", "ts_rk_type", "ts_arkimex_type", "ts_ssp_")
SET_BY_FEMOM = {
    "time.step": ("ts_dt", "ts_time_step"),
    "time.end": ("ts_max_time", "ts_final_time", "ts_max_steps", "ts_run_steps", "ts_init_time", "ts_exact_final_time"),
    "time.tolerance": ("ts_rtol", "ts_atol"),
    "output.every": ("ts_time_span", "ts_eval_times"),
}
CIRCLE = np.exp(2j * np.pi * np.arange(64) / 64)  # more points than any method has stages
PHASE_ERROR = 1e-6  # in each radian, as with the automatic step of rk3 and rk4
LEAP_RESOLUTION = 0.2  # radians a step, at which the leapfrog scheme raises a frequency by 0.17 %
# An explicit wave and an implicit oscillation of a few radians a step make ARK4 grow, however slow the wave is. With
# ARK3 a light or sound wave is stable up to 1.25 radians a step, at any plasma or cyclotron frequency.
OSCILLATING = Scheme(SCHEMES["imex"].options | {"ts_arkimex_type": "3"}, 3, 1.25, 0.1)


def scheme_for(name: str, options: Options, has_fixed_step: bool, has_stages: bool = False) -> Scheme:
    """Return a scheme of `SCHEMES`, with the order and the limits of the method that the options choose."""
    if name == "leapfrog":
        if options.under("ts_adapt_type").get("ts_adapt_type", "none") != "none":
            _refuse(options.under("ts_adapt_type"), "the leapfrog scheme would have to adapt its step")
        halves = scheme_for("rk4", options, has_fixed_step, has_stages)
        return replace(halves, order=min(halves.order, 2), resolution=LEAP_RESOLUTION, leaps=True)
    scheme = SCHEMES[name]
    for key, ignored in SET_BY_FEMOM.items():
        options.ignore(ignored, f"femom sets that itself. Use {key}.")
    if name != "imex":
        options.ignore_unused(STEPPER[1:], f"an explicit scheme solves nothing. The prefixes are {', '.join(SOLVERS)}.")
    if name != "imex" and not has_stages:
        options.ignore_unused(("implicit_",), 'only time.scheme = "imex" and fields.self_field use that solver.')
    adaptive = (scheme.options | options.under("ts_"))["ts_adapt_type"] != "none"
    if not adaptive:
        options.ignore(options.under("ts_adapt_").keys() - {"ts_adapt_type"}, 'it needs time.scheme = "adaptive".')
    given = {key: value for key, value in options.under(*STEPPER).items() if scheme.options.get(key) != str(value)}
    if not given:
        return scheme
    method = {key: value for key, value in given.items() if key.startswith(METHOD)}
    kinds = ("arkimex",) if name == "imex" else ("rk", "ssp", "euler")
    if method.get("ts_type", kinds[0]) not in kinds:
        _refuse(
            {"ts_type": method["ts_type"]},
            f"the {name} scheme can only use {', '.join(kinds)}",
            'For implicit light waves set time.scheme = "imex", and for explicit ones "rk4"',
        )
    _check_stages(scheme, method, {key: value for key, value in given.items() if not key.startswith("ts_adapt_")})
    if adaptive and _trial(scheme, given, 3 * CIRCLE, tolerance=1e-9, blamed=given)[1] == 1:
        _refuse(given, "the step is not adapted to the error", 'Choose a method with an estimate of it, such as "5dp"')
    if not method and (adaptive or name != "adaptive"):
        return scheme
    measured = _measured(scheme, _trial(scheme, method, CIRCLE)[0])
    if measured.order < 3 and not has_fixed_step:
        _refuse(
            method,
            f"a method of order {measured.order} makes undamped waves grow at any step, so femom cannot choose one",
            "Set time.step, or choose a method of order 3 or more",
        )
    return replace(measured, resolution=scheme.resolution) if adaptive and name == "adaptive" else measured


def stiff_scheme_for(scheme: Scheme, options: Options, oscillating: bool) -> Scheme | None:
    """Return the scheme that takes over while terms are stiff, or None if the user has chosen an explicit method."""
    if options.under(*METHOD):
        return scheme if scheme.options["ts_type"] == "arkimex" else None
    imex, adapts = OSCILLATING if oscillating else SCHEMES["imex"], scheme.options["ts_adapt_type"]
    resolution = imex.resolution if adapts == "none" else scheme.resolution
    return replace(imex, options=imex.options | {"ts_adapt_type": adapts}, resolution=resolution)


def stage_weights(scheme: Scheme, options: Options) -> list[float]:
    """Return the share of each evaluation in the result of an explicit step."""
    state, units = np.zeros(len(CIRCLE)), iter(np.eye(len(CIRCLE)))
    chosen = Options({TRIAL + key: value for key, value in options.under(*METHOD).items()})
    stepper = Stepper(
        state, lambda time, u, out: np.copyto(out, next(units)), None, scheme, chosen, MPI.COMM_SELF, TRIAL
    )
    stepper.step(0.0, 1.0, 0)
    stepper.destroy()
    return list(state[: stepper.evaluations])


def _refuse(options: Mapping[str, Any], problem: str, cure: str = "Correct or remove that") -> NoReturn:
    raise InputError(f"with the PETSc option{'s' * (len(options) > 1)} {named(options)}, {problem}. {cure}.")


def _trial(
    scheme: Scheme,
    given: Mapping[str, Any],
    rates: Array,
    sizes: tuple[float, ...] = (1.0,),
    stiff: Any = 0.0,
    tolerance: float | None = None,
    blamed: Mapping[str, Any] | None = None,
) -> tuple[Array, float]:
    """Step du/dt = (rates + stiff) u from u = 1. Return u, and the size of the last step."""
    state = np.ones(len(rates), dtype=complex)

    def times(factors: Any, values: Array, result: Array) -> None:
        result.view(complex)[:] = factors * values.view(complex)

    part = StiffPart(lambda u, out: times(stiff, u, out), lambda shift, r, out: times(1 / (shift - stiff), r, out))
    chosen = {**({} if tolerance else {"ts_adapt_type": "none"}), **given}
    try:
        stepper = Stepper(
            state.view(float),
            lambda time, u, out: times(rates, u, out),
            part if scheme.options["ts_type"] == "arkimex" else None,
            scheme,
            Options({TRIAL + key: value for key, value in chosen.items()}),
            MPI.COMM_SELF,
            TRIAL,
        )
        if tolerance:
            stepper.set_tolerances(tolerance, np.full(2 * len(rates), tolerance))
        with np.errstate(all="ignore"):
            taken = [stepper.step(sum(sizes[:k]), size, k)[0] for k, size in enumerate(sizes)]
    except InputError as error:
        raise InputError(str(error).replace(TRIAL, "").replace("'ts_adapt_type = none', ", "")) from None
    except Breakdown as error:
        _refuse(blamed or given, str(error).partition(". Check")[0])
    stepper.destroy()
    return state, taken[-1]


def _check_stages(scheme: Scheme, method: dict[str, Any], given: dict[str, Any]) -> None:
    """Options that do not choose the method must not change its result."""
    if given != method:
        problem = 0.5 * CIRCLE, (1.0, 0.6, 0.8), 1j * np.geomspace(0.1, 100, len(CIRCLE))
        if not abs(_trial(scheme, given, *problem)[0] - _trial(scheme, method, *problem)[0]).max() < 1e-9:
            _refuse(
                {key: value for key, value in given.items() if key not in method},
                "the stages of a step are no longer solved exactly",
                "Remove that: the options of the stages' linear solver have the prefix implicit_",
            )


def _measured(scheme: Scheme, on_circle: Array) -> Scheme:
    """One step of an explicit method multiplies a mode by a polynomial, whose values on the unit circle are given."""
    coefficients = np.fft.fft(on_circle).real / len(CIRCLE)
    coefficients[abs(coefficients) < 1e-14] = 0
    growth = np.polynomial.Polynomial(coefficients)
    order = next(k for k, each in enumerate(coefficients) if abs(each * math.factorial(k) - 1) > 1e-6) - 1
    radii = np.geomspace(1e-7, 30, 4000)
    worst = abs(growth(radii[:, None] * np.exp(1j * np.pi * np.linspace(0.5, 1, 31)))).max(axis=1)
    # Many methods make undamped waves grow very slowly. Those of low order do so at any useful step.
    stable = worst <= 1 + (1e-5 if order > 2 else 1e-3)
    accurate = abs(growth(1j * radii) - np.exp(1j * radii)) <= PHASE_ERROR * radii
    stability, resolution = (float(radii[max(int(np.argmin(each)) - 1, 0)]) for each in (stable, accurate))
    return Scheme(scheme.options, order, stability, min(resolution, 0.25))
