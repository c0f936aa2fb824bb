"""The answers that races are judged by. None comes from femom or from a peer."""

import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

from benchmarks import gkeyll


def shock_tube(speeds: np.ndarray, left: float, right: float) -> np.ndarray:
    """The density at x/t, for a gas with γ = 3 that starts at rest, with p = ρ, and denser on the left."""
    sound = 3**0.5

    def behind_fan(pressure: float) -> float:
        return sound * (1 - (pressure / left) ** (1 / 3))

    pressure = brentq(lambda p: behind_fan(p) - (p - right) / np.sqrt(right * (2 * p + right)), right, left)
    flow, shocked = behind_fan(pressure), right * (2 * pressure + right) / (pressure + 2 * right)
    fan = left * np.clip((sound - speeds) / (2 * sound), (pressure / left) ** (1 / 3), 1)
    return np.select([speeds < flow, speeds < flow * shocked / (shocked - right)], [fan, shocked], right)


def linear_wave(
    problem: gkeyll.Problem, k: np.ndarray, temperature: float, field: np.ndarray, kick: np.ndarray
) -> np.ndarray:
    """E's amplitude at the end, in a uniform ten-moment plasma whose first species starts with v = kick exp(i k·x)."""

    def rate(state: np.ndarray) -> np.ndarray:
        e, b, rates = state[-6:-3], state[-3:], []
        current = np.zeros(3, complex)
        for fluid, charge, mass in zip(state[:-6].reshape(-1, 12), problem.charges, problem.masses):
            v, pressure = fluid[:3], fluid[3:].reshape(3, 3)
            half = charge / mass * np.cross(pressure, field) - 1j * temperature * np.outer(k, v)
            rates += [
                (charge * (e + np.cross(v, field)) - 1j * pressure @ k) / mass,
                (half + half.T - 1j * temperature * (k @ v) * np.eye(3)).ravel(),
            ]
            current += charge * v
        return np.concatenate([*rates, 1j * np.cross(k, b) - current, -1j * np.cross(k, e)])

    matrix = np.column_stack([rate(each) for each in np.eye(12 * len(problem.masses) + 6)])
    return expm(problem.end * matrix)[-6:-3, :3] @ kick


def thermal_wave(k: float, kick: float, spread: float, end: float) -> np.ndarray:
    """The amplitudes of sin(k x), sin(2 k x), ... in E, for electrons that start with u = kick sin(k x) ± spread.

    The relativistic Vlasov equation is solved along its characteristics, from the nodes of a quadrature rule.
    """
    along, across = np.polynomial.hermite_e.hermegauss(40), np.polynomial.laguerre.laggauss(4)
    x, u, squares = np.meshgrid(np.arange(48) / 48 * 2 * np.pi / k, spread * along[0], 2 * spread**2 * across[0])
    weights, waves = (along[1][:, None, None] * across[1] + 0 * x).ravel(), k * np.arange(1, 9)

    def amplitudes(places: np.ndarray) -> np.ndarray:
        return -2 * np.cos(np.outer(waves, places)) @ weights / weights.sum() / waves

    def rate(time: float, state: np.ndarray) -> np.ndarray:
        places, momenta = state.reshape(2, -1)
        force = -amplitudes(places) @ np.sin(np.outer(waves, places))
        return np.concatenate([momenta / np.sqrt(1 + momenta**2 + squares.ravel()), force])

    start = np.ravel([x, u + kick * np.sin(k * x)])
    return amplitudes(solve_ivp(rate, (0, end), start, "DOP853", rtol=1e-9, atol=1e-12).y[: x.size, -1])


def riemann(problem: gkeyll.Problem, cells: int, folder: Path) -> np.ndarray:
    """The ions' mass density at the cells' centres, from `riemann.c`. It is kept in the folder for the next race."""
    source, given = Path(__file__).with_name("riemann.c"), problem.means([cells])[:, 0].T.tobytes()
    arguments = [str(problem.masses[0]), str(problem.end)]
    key = hashlib.sha256(source.read_bytes() + given + str(arguments).encode()).hexdigest()[:12]
    if not (path := folder / f"riemann_{cells}_{key}.npy").exists():
        with tempfile.TemporaryDirectory() as build:
            flags = ["-O3", "-march=native", "-ffast-math", f"-DN={cells}", "-o", f"{build}/riemann"]
            subprocess.run([os.environ.get("FEMOM_CC", "cc"), *flags, source, "-lm"], check=True)
            done = subprocess.run([flags[-1], *arguments], input=given, capture_output=True, check=True)
        np.save(path, np.frombuffer(done.stdout).reshape(-1, cells)[10])
    return np.load(path)
