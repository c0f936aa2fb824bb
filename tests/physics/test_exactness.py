"""The ansatz solves the weak law, symbolically. The test function exp(λ·u) holds every degree at once."""

import pytest
import sympy as sp

import femom
from femom.physics.closures.exact import ExactClosure, particle_rates
from femom.physics.indices import multi_indices, stepped
from femom.physics.law import Law

x, t = sp.symbols("x t", real=True)


def average(h, variables, centre, moments):
    """∫ h g, from the derivatives of δ and with no jets."""
    total = sum(
        value * sp.diff(h, *zip(variables, index)) / sp.prod(map(sp.factorial, index))
        for index, value in moments.items()
    )
    return total.subs(dict(zip(variables, centre)), simultaneous=True)


def fluid_residual(degree, dimensions, extra_drift=0):
    """The weak residual over exp(λ·v), a polynomial in λ. `extra_drift` is added to the centre's equation."""
    u, lam = sp.symbols(f"u:{dimensions}"), sp.symbols(f"lambda:{dimensions}")

    def G(u, x, t):
        return [u[0] ** 5 * (1 + x[0] ** 2) + u[0] * u[-1] ** 2 * t]

    def F(u, x, t):
        return [u[j] ** 6 * x[0] + u[0] * u[-1] * (j + t) for j in range(len(u))]

    def R(u, x, t):
        return u[0] ** 4 * u[-1] + x[0] * t

    closure = ExactClosure(degree, dimensions)
    state = [sp.Function(f"s{k}")(x, t) for k in range(closure.size)]
    centre, moments = closure.centred(state)
    balance = closure.balance(state, Law(G, F, R), [x], t)
    transport = balance.transport([[each.diff(x)] for each in centre])
    rates = [s - sp.diff(flux[0], x) - product for s, flux, product in zip(balance.source, balance.flux, transport)]
    rates[0] += extra_drift
    for slot, index in enumerate(closure.indices, dimensions):  # the moments follow whatever centre is chosen
        rates[slot] -= index[0] * moments.get(stepped(index, 0, -1), 0) * extra_drift

    test = sp.exp(sum(a * b for a, b in zip(lam, u)))
    inside = sum(f * test.diff(each) for f, each in zip(F(u, [x], t), u)) - R(u, [x], t) * test
    residual = (
        average(test, u, centre, moments).diff(t)
        + average(G(u, [x], t)[0] * test, u, centre, moments).diff(x)
        - average(inside, u, centre, moments)
    )
    residual = residual.subs({each.diff(t): rate for each, rate in zip(state, rates)})
    return sp.Poly(sp.expand(residual.replace(sp.exp, lambda argument: 1)), *lam)


@pytest.mark.parametrize("degree, dimensions", [(0, 1), (1, 1), (2, 1), (3, 1), (4, 1), (2, 2)])
def test_the_fluid_ansatz_is_exact(degree, dimensions):
    assert fluid_residual(degree, dimensions).is_zero


@pytest.mark.parametrize("degree", range(5))
def test_another_centre_fails_and_only_above_the_degree(degree):
    assert fluid_residual(degree, 1, extra_drift=x).monoms() == [(degree + 1,)]


def particle_residual(degree, extra_drift=0):
    z, centre, lam = sp.symbols("u q"), sp.symbols("U Q"), sp.symbols("lambda:2")

    def flow(z):
        return [z[1] ** 5 + z[0] ** 2 * z[1] * t, z[0] ** 4 * z[1] + z[0]]

    moments = {index: sp.Symbol(f"W{index[0]}{index[1]}") for index in multi_indices(2, degree)}
    velocity, rates = particle_rates(centre, moments, flow)
    velocity[0] += extra_drift
    rates = {
        index: rate - index[0] * moments.get(stepped(index, 0, -1), 0) * extra_drift for index, rate in rates.items()
    }
    test = sp.exp(lam[0] * z[0] + lam[1] * z[1])
    value = average(test, z, centre, moments)
    change = sum(
        value.diff(each) * rate for each, rate in zip([*centre, *moments.values()], [*velocity, *rates.values()])
    )
    residual = change - average(sum(a * test.diff(each) for a, each in zip(flow(z), z)), z, centre, moments)
    return sp.Poly(sp.expand(residual.replace(sp.exp, lambda argument: 1)), *lam)


@pytest.mark.parametrize("degree", range(4))
def test_the_particle_ansatz_is_exact_with_its_own_centre_only(degree):
    assert particle_residual(degree).is_zero
    assert {sum(powers) for powers in particle_residual(degree, extra_drift=1).monoms()} == {degree + 1}


def printed(text):
    """The right-hand sides, with each derivative as a product with a symbol."""
    names = {name: sp.Symbol(name) for name in ("gamma", "S", "E")} | {"d_x": lambda each: sp.Symbol("D") * each}
    return [sp.sympify(line.partition(" = ")[2], names) for line in text.splitlines() if not line.startswith("#")]


def test_printed_equations_are_the_known_ones():
    cold = printed("a = q*E_x - v_x*d_x(v_x)/(m*gamma)\nb = -d_x(n*v_x/(m*gamma))")
    assert [sp.simplify(a - b) for a, b in zip(printed(femom.equations(0, law="relativistic")), cold, strict=True)] == [
        0,
        0,
    ]
    ten_moment = printed(
        "a = -d_x(M_x/m)\nb = q*E_x*n - d_x(M_xx/m)\nc = 2*q*E_x*M_x - d_x((3*M_x*M_xx/n - 2*M_x**3/n**2)/m)"
    )
    assert [
        sp.simplify(a - b) for a, b in zip(printed(femom.equations(2, closure="warm")), ten_moment, strict=True)
    ] == [0] * 3
    own = femom.Law(G=lambda u, x, t: [u[0] ** 2], R=lambda u, x, t: u[0])
    assert "d_t(n) = -P_x - n*v_x - d_x(2" in femom.equations(1, law=own).replace(".0", "")


@pytest.mark.parametrize("law", ["general", "vlasov", "relativistic"])
@pytest.mark.parametrize("model, count", [("fluid", 8), ("particles", 19)])
def test_every_model_prints_one_equation_for_each_unknown(law, model, count):
    assert femom.equations(2, law=law, model=model, dimensions=2).count("d_t(") == count
    latex = femom.equations(1, law=law, model=model, latex=True)
    assert latex.count(r"\partial_t") == {"fluid": 3, "particles": 5}[model] and latex.count("{") == latex.count("}")
