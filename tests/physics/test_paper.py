"""The generated equations against those printed in the paper, written here in its own tensor notation.

Both sides are evaluated for smooth fields with random coefficients, in three dimensions.
"""

import numpy as np
import pytest
from numpy import einsum, outer

from femom.physics.closures.exact import ExactClosure, deposited, particle_rates
from femom.physics.indices import multi_indices
from femom.physics.jets import variables
from femom.physics.law import Law, vlasov
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import evaluate
from femom.symbolic.tracing import MOMENTUM, POSITION, at

e, m, c = -1.3, 1.7, 2.1
I = np.eye(3)
EPSILON = np.cross(I[:, None], I[None])
X, U = np.array(POSITION), np.array(MOMENTUM)
random = np.random.default_rng(1)


def smooth(*shape, of=X):
    values = [np.sin(random.normal(size=len(of)) @ of + random.normal()) for _ in range(int(np.prod(shape)))]
    return np.array(values).reshape(shape)


def grad(tensor, by=X):
    return np.array(
        [np.reshape(np.array(derivative(list(np.ravel(tensor)), each), dtype=object), np.shape(tensor)) for each in by]
    )


def div(tensor):
    """On the last index."""
    return sum(grad(tensor)[i][..., i] for i in range(3))


def substituted(tensor, **arguments):
    return np.array(at(list(np.ravel(tensor)), **arguments), dtype=object).reshape(np.shape(tensor))


def numbers(tensor):
    point = {"x": 0.3, "y": -0.4, "z": 0.9, "ux": 0.8, "uy": -1.1, "uz": 0.5}
    return np.array(
        evaluate([np.asarray(each).item() for each in np.ravel(np.array(tensor, dtype=object))], point), dtype=float
    )


def cross(a, b):
    return einsum("imn,m,n->i", EPSILON, a, b)


def as_moments(tensors, degree):
    size = len(tensors[1])
    return {
        index: np.asarray(tensors[sum(index)])[tuple(np.repeat(range(size), index))] if any(index) else tensors[0]
        for index in multi_indices(size, degree)
    }


def generated(law, degree, centre, tensors):
    closure = ExactClosure(degree, 3)
    balance = closure.balance(closure.state(list(centre), as_moments(tensors, degree)), law, POSITION, 0)
    return numbers(
        np.array(balance.source) - balance.transport(grad(centre).T) - div(np.array(balance.flux, dtype=object))
    )


def printed(degree, centre_rate, *rates):
    return numbers([*centre_rate, *as_moments(rates, degree).values()])


def fluid(degree):
    S = smooth(3, 3)
    return smooth(3), smooth(1)[0], smooth(3) * (degree > 0), (S + S.T) * (degree > 1)


E, B = smooth(3), smooth(3)


def plasma_law(relativistic):
    return vlasov(e, m, lambda x, t: (at(list(E), x=x), at(list(B / c), x=x)), relativistic, c)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_general_fluid(degree):
    v, n, P, S = fluid(degree)
    functions = [smooth(*shape, of=np.concatenate([U, X])) for shape in ((3,), (3,), (1,))]
    (G, dG, ddG), (F, dF, ddF), (R, dR, ddR) = (
        [substituted(each, u=v) for each in (f, grad(f, U), grad(grad(f, U), U))] for f in functions
    )
    R, dR, ddR = R[0], dR[:, 0], ddR[..., 0]
    second = einsum("ab,abi->i", S, ddG) / 2
    expected = printed(
        degree,
        -G @ grad(v) + F,
        -div(G * n + P @ dG + second) - R * n - P @ dR - (S * ddR).sum() / 2,
        -div(outer(P, G))
        - P @ dG @ grad(v)
        - div(S @ dG)
        - second @ grad(v)
        + P @ dF
        + einsum("ab,abi->i", S, ddF) / 2
        - P * R
        - S @ dR,
        -div(S[..., None] * G) - S @ dG @ grad(v) - grad(v).T @ dG.T @ S + dF.T @ S + S @ dF - S * R,
    )
    law = Law(
        *(lambda u, x, t, f=f: at(list(f), u, x) for f in functions[:2]),
        lambda u, x, t: at(list(functions[2]), u, x)[0],
    )
    assert generated(law, degree, v, [n, P, S]) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_plasma_fluid(degree):
    v, n, P, S = fluid(degree)
    expected = printed(
        degree,
        m * (-v @ grad(v) + e / m * (E + cross(v, B) / c)),
        -div(P + v * n * m) / m,
        -P @ grad(v) - v @ grad(P) - P * div(v) + e / (c * m) * cross(P, B) - div(S) / m,
        -einsum("i,iab->ab", v, grad(S))
        - grad(v).T @ S
        - S @ grad(v)
        - S * div(v)
        + e / (c * m) * (einsum("imn,mj,n->ij", EPSILON, S, B) + einsum("jmn,im,n->ij", EPSILON, S, B)),
    )
    assert generated(plasma_law(False), degree, m * v, [n, P, S]) == pytest.approx(expected, abs=1e-11)


def relativistic_fluid(degree, v, n, P, S, half):
    gamma = np.sqrt(1 + v @ v / c**2)
    slope = I / gamma - outer(v, v) / (gamma**3 * c**2)
    bracket = (v @ S + S @ v + v * np.trace(S)) / (gamma**3 * c**2) - v * (v @ S @ v) * 3 / (gamma**5 * c**4)
    turning = cross(v, B) / (gamma**3 * c**2)
    return printed(
        degree,
        m * (-v / gamma @ grad(v) + e / m * (E + cross(v, B) / (c * gamma))),
        -div(v / gamma * n + P @ slope / m - half * bracket / m**2),
        -div(outer(P, v / gamma))
        - P @ slope @ grad(v)
        - div(S @ slope / m)
        + m / 2 * bracket / m**2 @ grad(v)
        + e / (c * m) * cross(P @ slope, B)
        - e / (2 * c * m) * cross(bracket / m, B),
        -div(S[..., None] * (v / gamma))
        - S @ slope @ grad(v)
        - grad(v).T @ slope @ S
        + e / (c * m) * (einsum("imn,mj,n->ij", EPSILON, S, B) / gamma - outer(turning, v @ S))
        + e / (c * m) * (einsum("jmn,im,n->ij", EPSILON, S, B) / gamma - outer(S @ v, turning)),
    )


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_relativistic_fluid_apart_from_the_misprint(degree):
    v, *tensors = fluid(degree)
    ours = generated(plasma_law(True), degree, m * v, tensors)
    assert ours == pytest.approx(relativistic_fluid(degree, v, *tensors, half=0.5), abs=1e-11)
    differs = abs(ours - relativistic_fluid(degree, v, *tensors, half=1)) > 1e-6
    assert np.flatnonzero(differs).tolist() == [3] * (degree == 2)  # the printed density equation lacks a factor 1/2


Z = np.concatenate([U, X])


def particle(flow, degree, W1, W2):
    velocity, rates = particle_rates(list(Z), as_moments([0.7, W1, W2], degree), flow)
    return numbers([*velocity, *rates.values()])


def vlasov_flow(relativistic):
    law = plasma_law(relativistic)
    return lambda z: [*law.F(z[:3], z[3:], 0), *law.G(z[:3], z[3:], 0)]


def particle_moments(degree):
    W2 = random.normal(size=(6, 6))
    return random.normal(size=6), (W2 + W2.T) * (degree > 1)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_general_particle(degree):
    A, (W1, W2) = smooth(6, of=Z), particle_moments(degree)
    dA = grad(A, Z)
    expected = printed(degree, A, 0, W1 @ dA + einsum("ab,abi->i", W2, grad(dA, Z)) / 2, W2 @ dA + (W2 @ dA).T)
    assert particle(lambda z: at(list(A), z[:3], z[3:]), degree, W1, W2) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("relativistic", [False, True])
@pytest.mark.parametrize("degree", [0, 1])
def test_plasma_particle_and_its_current(degree, relativistic):
    W1, W2 = particle_moments(degree)
    Wu, Wx = W1[:3], W1[3:]
    gamma = np.sqrt(1 + U @ U / (m * c) ** 2) if relativistic else 1
    along = Wu / gamma - relativistic * U * (Wu @ U) / ((m * c) ** 2 * gamma**3)
    expected = printed(
        degree,
        [*(e * (E + cross(U, B) / (c * m * gamma))), *(U / (m * gamma))],
        0,
        np.concatenate(
            [e / (c * m) * cross(along, B) + e * (Wx @ grad(E) - cross(Wx @ grad(B), U) / (m * c * gamma)), along / m]
        ),
    )
    assert particle(vlasov_flow(relativistic), degree, W1, W2) == pytest.approx(expected, abs=1e-11)
    if degree:  # the coefficients of K and of ∇_X K = −∇_x K
        jets = variables(list(Z), 1)
        current = [
            deposited(as_moments([0.7, W1], 1), g, multi_indices(3, 1))
            for g in plasma_law(relativistic).G(jets[:3], jets[3:], 0)
        ]
        assert numbers(current) == pytest.approx(
            numbers(np.column_stack([U / gamma * 0.7 + along, outer(U / gamma, Wx)]) / m)
        )


def test_plasma_particle_of_degree_two():
    W1, W2 = particle_moments(2)
    dA = np.block(
        [
            [e / (c * m) * einsum("jin,n->ij", EPSILON, B), I / m],
            [e * (grad(E) + einsum("jmn,m,in->ij", EPSILON, U, grad(B)) / (c * m)), 0 * I],
        ]
    )
    mixed = e / (c * m) * einsum("jin,kn->kij", EPSILON, grad(B))
    curved = e * (grad(grad(E)) + einsum("jmn,m,kin->kij", EPSILON, U, grad(grad(B))) / (c * m))
    second = 2 * einsum("ki,kij->j", W2[3:, :3], mixed) + einsum("ki,kij->j", W2[3:, 3:], curved)
    expected = printed(
        2, [*(e * (E + cross(U, B) / (c * m))), *(U / m)], 0, W1 @ dA + [*second / 2, 0, 0, 0], W2 @ dA + (W2 @ dA).T
    )
    assert particle(vlasov_flow(False), 2, W1, W2) == pytest.approx(expected, abs=1e-11)
