"""The hierarchies as SymPy equations, text and LaTeX."""

from collections.abc import Callable, Sequence
from math import comb
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from femom.problem.checks import choice, whole_number
from femom.errors import InputError
from femom.physics.closures.exact import ExactClosure, particle_rates
from femom.physics.functional import scaled, widened
from femom.physics.indices import AXES, Index, letters, moment_name, multi_indices
from femom.physics.jets import Jet
from femom.physics.law import Law, Vector, vlasov
from femom.physics.closures.warm import WarmClosure

MAX_PRINTED_MOMENTS = 130
Equation = tuple[Any, Any]  # an unknown and its rate of change

_x, _t = sympy.symbols("x y z", real=True), sympy.Symbol("t", real=True)
_gamma, _mass, _light_speed = sympy.symbols("gamma m c", positive=True)
_charge = sympy.Symbol("q")


def equations(
    degree: int,
    *,
    law: str | Law = "vlasov",
    model: str = "fluid",
    closure: str = "exact",
    dimensions: int = 1,
    momentum_dimensions: int | None = None,
    latex: bool = False,
) -> str:
    """A model's equations, one to a line. `law` is "general", "vlasov", "relativistic" or a `Law`."""
    degree = whole_number(degree, "degree", 0, 32)
    dimensions = whole_number(dimensions, "dimensions", 1, 3)
    components = whole_number(
        dimensions if momentum_dimensions is None else momentum_dimensions, "momentum_dimensions", dimensions, 3
    )
    model, closure = choice(model, "model", ("fluid", "particles")), choice(closure, "closure", ("exact", "warm"))
    if closure == "warm" and (degree < 2 or model == "particles"):
        raise InputError("the warm closure is for fluids of degree 2 and above. Raise the degree, or use 'exact'.")
    count = comb(degree + components + (dimensions if model == "particles" else 0), degree)
    if count > MAX_PRINTED_MOMENTS:
        raise InputError(
            f"that is {count} equations, and at most {MAX_PRINTED_MOMENTS} are printed. "
            "Lower the degree or the dimensions."
        )
    if isinstance(law, Law):
        name, symbolic = "given", law.traced(components)
    else:
        name = choice(law, "law", ("general", "vlasov", "relativistic"))
        symbolic = _general_law(dimensions) if name == "general" else _plasma_law(name == "relativistic", dimensions)
    derive = _particle if model == "particles" else _warm_fluid if closure == "warm" else _exact_fluid
    system = derive(degree, symbolic, dimensions, components)
    if latex:
        rows = [rf"\partial_t {_latex(unknown)} &= {_latex(rate)}" for unknown, rate in system]
        return "\\begin{align*}\n" + " \\\\\n".join(rows) + "\n\\end{align*}"
    title = f"# {closure} {model} closure of degree {degree}, {name} law, {dimensions}x{components}u"
    legend = "\n# gamma = sqrt(1 + |u|^2/(m c)^2) at the centre" if name == "relativistic" else ""
    return "\n".join([title + legend, *(f"d_t({_text(unknown)}) = {_text(rate)}" for unknown, rate in system)])


def _taylor(jets: Sequence[Jet], derivative: Callable[[Index], Any]) -> Jet:
    """The jet of a function that is known only by its derivatives at the centre."""
    total = jets[0].lifted(0)
    for index in multi_indices(len(jets), jets[0].order):
        term = jets[0].lifted(derivative(index))
        for jet, count in zip(jets, index, strict=True):
            term = term * jet.deviation() ** count / sympy.factorial(count)
        total = total + term
    return total


def _general_law(dimensions: int) -> Law:
    def unknown(name: str, u: Vector, x: Vector) -> Jet:
        """G_x,xy stands for ∂²G_x/∂u_x∂u_y at the centre. For a particle, X marks a derivative by x."""
        axes = AXES[: len(u)] + AXES.upper()

        def derivative(index: Index) -> Any:
            suffix = "".join(axis * count for axis, count in zip(axes, index, strict=False))
            return _unknown(f"{name},{suffix}" if suffix else name, dimensions)

        return _taylor([*u, *(each for each in x if isinstance(each, Jet))], derivative)

    return Law(
        G=lambda u, x, t: [unknown(f"G_{axis}", u, x) for axis in AXES[:dimensions]],
        F=lambda u, x, t: [unknown(f"F_{axis}", u, x) for axis in AXES[: len(u)]],
        R=lambda u, x, t: unknown("R", u, x),
    )


def _plasma_law(relativistic: bool, dimensions: int) -> Law:
    def field(name: str, x: Vector) -> Any:
        value = _unknown(name, dimensions)
        if not isinstance(x[0], Jet):
            return value
        return _taylor(x, lambda index: value.diff(*zip(_x, index, strict=False)))

    return vlasov(
        _charge,
        _mass,
        lambda x, t: ([field(f"E_{a}", x) for a in AXES], [field(f"B_{a}", x) for a in AXES]),
        relativistic,
        _light_speed,
    )


def _unknown(name: str, dimensions: int) -> Any:
    return sympy.Function(name)(*_x[:dimensions])


def _tidy(expression: Any) -> Any:
    """Name the Lorentz factor, and multiply out."""

    def is_lorentz(part: Any) -> bool:
        return bool(part.is_Pow and part.base.is_Add and 1 in part.base.args and part.base.has(_light_speed))

    return sympy.expand(sympy.sympify(expression).replace(is_lorentz, lambda part: _gamma ** (2 * part.exp)))


def _rate(flux: Vector, rest: Any, dimensions: int) -> Any:
    tidied = [_tidy(each) for each in flux[:dimensions]]
    return _tidy(rest) - sum(sympy.Derivative(each, x) for each, x in zip(tidied, _x, strict=False) if each != 0)


def _exact_fluid(degree: int, law: Law, dimensions: int, components: int) -> list[Equation]:
    closure = ExactClosure(degree, components)
    centre = [_unknown(f"v_{axis}", dimensions) for axis in AXES[:components]]
    state = centre + [_unknown(moment_name(index), dimensions) for index in closure.indices]
    balance = closure.balance(state, law, _x, _t)
    transport = balance.transport([[each.diff(x) for x in _x[:dimensions]] for each in centre])
    return [(state[c], _rate(balance.flux[c], balance.source[c] - transport[c], dimensions)) for c in range(len(state))]


def _warm_fluid(degree: int, law: Law, dimensions: int, components: int) -> list[Equation]:
    """In the raw moments M = <u^κ>, of which the solver's Hermite moments are fixed combinations."""
    if degree > 8:
        raise InputError("the warm closure is printed up to degree 8; above that its equations fill pages.")
    widths = [sympy.Symbol(f"sigma_{axis}", positive=True) for axis in AXES[:components]]
    closure = WarmClosure(degree, widths, [0] * components, damping=sympy.Symbol("nu"))
    raw = {index: _unknown(f"M_{letters(index)}" if any(index) else "n", dimensions) for index in closure.indices}
    balance = closure.balance(closure.state([0] * components, raw), law, _x, _t)

    def as_raw(hermite: Vector) -> list[Any]:
        return list(scaled(widened(closure.moments(hermite), 1), widths).values())

    fluxes = zip(*(as_raw([row[i] for row in balance.flux]) for i in range(dimensions)), strict=True)
    return [
        (unknown, _rate(flux, source, dimensions))
        for unknown, flux, source in zip(raw.values(), fluxes, as_raw(balance.source), strict=True)
    ]


def _particle(degree: int, law: Law, dimensions: int, components: int) -> list[Equation]:
    names = [f"u{axis}" for axis in AXES[:components]] + list(AXES[:dimensions])
    centre = [sympy.Symbol(f"U_{axis}", real=True) for axis in AXES[:components]] + list(_x[:dimensions])
    moments = {
        index: sympy.Symbol("W_" + (".".join(n for n, k in zip(names, index, strict=True) for _ in range(k)) or "0"))
        for index in multi_indices(len(centre), degree)
    }

    def flow(z: Vector) -> Vector:
        u, x = z[:components], z[components:]
        return [*law.F(u, x, _t), *law.G(u, x, _t)[:dimensions]]

    velocity, rates = particle_rates(centre, moments, flow)
    return [
        (unknown, _tidy(rate))
        for unknown, rate in zip([*centre, *moments.values()], [*velocity, *rates.values()], strict=True)
    ]


class _Text(StrPrinter):
    def _print_Function(self, expr: Any) -> str:
        return str(expr.func) if isinstance(expr, AppliedUndef) else super()._print_Function(expr)

    def _print_Derivative(self, expr: Any) -> str:
        return f"d_{''.join(map(str, expr.variables))}({self._print(expr.expr)})"


class _Latex(LatexPrinter):
    def _print_Function(self, expr: Any, exp: Any = None) -> str:
        if not isinstance(expr, AppliedUndef):
            return str(super()._print_Function(expr, exp))
        head, tail = str(expr.func)[0], str(expr.func)[1:].lstrip("_")
        return head + (f"_{{{tail}}}" if tail else "") + (f"^{{{exp}}}" if exp else "")

    def _print_Derivative(self, expr: Any) -> str:
        return rf"\partial_{{{''.join(map(str, expr.variables))}}}\left({self._print(expr.expr)}\right)"


def _text(expression: Any) -> str:
    return str(_Text().doprint(expression))


def _latex(expression: Any) -> str:
    return str(_Latex().doprint(expression))
