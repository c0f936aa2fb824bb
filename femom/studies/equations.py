"""The hierarchies as SymPy equations, text and LaTeX."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import comb
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from femom.errors import InputError
from femom.physics.closures import CLOSURES, Closure
from femom.physics.closures.base import Printed
from femom.physics.closures.exact import particle_rates
from femom.physics.closures.five_moment import FiveMomentClosure
from femom.physics.collisions import Exchange, GasCollisions, Relaxation
from femom.physics.collisions.base import Partner
from femom.physics.indices import AXES, Index, multi_indices
from femom.physics.jets import Jet
from femom.physics.law import Law, Vector, vlasov
from femom.problem.checks import choice, whole_number

MAX_PRINTED_MOMENTS = 130
COLLISIONS = {
    "gas": (GasCollisions, "with a gas of velocity V and temperature T_b"),
    "relaxation": (Relaxation, "towards the species' own Maxwellian"),
    "exchange": (Exchange, "with a species of mass m_b, velocity V and temperature T_b"),
}
Equation = tuple[Any, Any]  # an unknown and its rate of change

_x, _t = sympy.symbols("x y z", real=True), sympy.Symbol("t", real=True)
_gamma, _mass, _light_speed = sympy.symbols("gamma m c", positive=True)
_freedoms = sympy.Symbol("f")
_charge, _rate_symbol, _other_velocity = sympy.Symbol("q"), sympy.Symbol("nu_c"), sympy.symbols("V_x V_y V_z")


def equations(
    degree: int | None = None,
    *,
    law: str | Law = "vlasov",
    model: str = "fluid",
    closure: str = "exact",
    dimensions: int = 1,
    momentum_dimensions: int | None = None,
    collisions: str | None = None,
    source: bool = False,
    latex: bool = False,
) -> str:
    """Return a model's equations as text, one to a line.

    Args:
        degree: The degree N of the highest moments. The five-moment closure needs none.
        law: "vlasov", "relativistic", "general", or a `Law` of your own.
        model: "fluid" or "particles".
        closure: "exact", "warm" or "five-moment".
        dimensions: The number of space dimensions.
        momentum_dimensions: The number of momentum components; by default as many as `dimensions`.
        collisions: Terms to add: "gas", "relaxation", or "exchange" with a second species.
        source: Whether to add a source that creates the fluid.
        latex: Whether to write a LaTeX `align*` block.
    """
    dimensions = whole_number(dimensions, "dimensions", 1, 3)
    components = whole_number(
        dimensions if momentum_dimensions is None else momentum_dimensions, "momentum_dimensions", dimensions, 3
    )
    model, closure = choice(model, "model", ("fluid", "particles")), choice(closure, "closure", CLOSURES)
    least, most = CLOSURES[closure].degrees[0], CLOSURES[closure].degrees[-1]
    if degree is None and least < most:
        raise InputError(f"the {closure} closure needs a degree. Give one, such as 2.")
    degree = whole_number(least if degree is None else degree, "degree", 0, most if least == most else 32)
    if law == "relativistic" and not CLOSURES[closure].allows_relativity:
        raise InputError(f"the {closure} closure is not relativistic. Use the warm one.")
    if degree < least or (model == "particles" and closure != "exact"):
        raise InputError(
            f"the {closure} closure is for fluids of degree {least} and above. Raise the degree, or use 'exact'."
        )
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
    if collisions is not None:
        collisions = choice(collisions, "collisions", COLLISIONS)
        if collisions != "gas" and (not CLOSURES[closure].relaxes or name == "relativistic"):
            raise InputError(f"{collisions} needs the warm or the five-moment closure, without relativity. Choose one.")
        symbolic = _with_drag(symbolic) if model == "particles" else symbolic
    if source and model == "particles":
        raise InputError("a source adds new particles, and leaves the equations of each as they are. Remove it.")
    derive = _particle if model == "particles" else partial(_fluid, CLOSURES[closure], collisions, source)
    system = derive(degree, symbolic, dimensions, components)
    if latex:
        rows = [rf"\partial_t {_latex(unknown)} &= {_latex(rate)}" for unknown, rate in system]
        return "\\begin{align*}\n" + " \\\\\n".join(rows) + "\n\\end{align*}"
    title = f"# {closure} {model} closure of degree {degree}, {name} law, {dimensions}x{components}u"
    legend = "\n# gamma = sqrt(1 + |u|^2/(m c)^2) at the centre" if name == "relativistic" else ""
    legend += f"\n# {CLOSURES[closure].legend}" if CLOSURES[closure].legend else ""
    legend += f"\n# collisions at the rate nu_c: {COLLISIONS[collisions][1]}" if collisions else ""
    legend += "; heat passes in f directions" * any(rate.has(_freedoms) for _, rate in system if rate != 0)
    legend += ", which gives random kicks as well" * (bool(collisions) and model == "particles")
    legend += "\n# a source at the rate S_0, with the velocity V0 and the temperature T_0" * source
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


def _with_drag(law: Law) -> Law:
    def force(u: Vector, x: Vector, t: Any) -> Vector:
        return [f + (own - _mass * v) * -_rate_symbol for f, own, v in zip(law.F(u, x, t), u, _other_velocity)]

    return replace(law, F=force)


def _collisions(kind: str, printed: Printed) -> list[Any]:
    """The printed states hold momenta, so the partner's are given as if it had this species' mass."""
    count = printed.closure.dimensions
    density, mass, temperature = sympy.symbols("n_b m_b T_b", positive=True)
    velocity, closure = (
        [_mass * each for each in _other_velocity[:count]],
        FiveMomentClosure(count, sympy.Rational(count + 2, count)),
    )
    other = Partner(closure, closure.equilibrium(density, velocity, _mass**2 * temperature / mass), mass, mass / _mass)
    own = Partner(printed.closure, printed.state, _mass)
    operator = COLLISIONS[kind][0](
        [own, other][: 1 + (kind == "exchange")], _rate_symbol, velocity, _mass**2 * temperature
    )
    changes = [sympy.sympify(each).replace(sympy.Min, lambda *limits: _freedoms) for each in operator.changes(own)]
    return [sympy.nsimplify(change, rational=True) for change in changes]


def _births(printed: Printed) -> list[Any]:
    rate, temperature = sympy.symbols("S_0 T_0", positive=True)
    momentum = [_mass * sympy.Symbol(f"V0_{axis}") for axis in AXES[: printed.closure.dimensions]]
    changes = printed.closure.created(printed.state, rate, momentum, _mass * temperature, None)
    return [sympy.nsimplify(change, rational=True) for change in changes]


def _fluid(
    kind: type[Closure], collisions: str | None, source: bool, degree: int, law: Law, dimensions: int, components: int
) -> list[Equation]:
    printed = kind.printed(degree, components, lambda name: _unknown(name, dimensions))
    balance = printed.closure.balance(printed.state, law, _x, _t)
    gradient = [[value.diff(x) for x in _x[:dimensions]] for value in printed.state[: printed.closure.differentiated]]
    fluxes = zip(*(printed.converted([row[i] for row in balance.flux]) for i in range(dimensions)), strict=True)
    added = _collisions(collisions, printed) if collisions else [0] * len(printed.state)
    born = _births(printed) if source else [0] * len(printed.state)
    terms = zip(balance.source, added, born, balance.transport(gradient), strict=True)
    rest = printed.converted([a + b + c - d for a, b, c, d in terms])
    return [(unknown, _rate(flux, each, dimensions)) for unknown, flux, each in zip(printed.unknowns, fluxes, rest)]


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
