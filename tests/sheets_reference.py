"""Dawson's sheet model of a cold plasma, which goes on through wave breaking and shares nothing with femom."""

import numpy as np


def field_energy(velocity, length, times, sheets=4000, step=0.005):
    """Return ∫ E²/2 dx at evenly spaced times from 0, over the total energy, in a periodic box with ωp = 1.

    `velocity(x)` is that of a uniform plasma at the start. A sheet feels its distance from the place of its rank.
    """
    places = (np.arange(sheets) + 0.5) * length / sheets
    x, v = places.copy(), velocity(places)
    steps = int(np.ceil((times[1] - times[0]) / step - 1e-9))
    step, total = (times[1] - times[0]) / steps, (v**2).mean()

    def field():
        wrapped, apart = x % length, np.empty(sheets)
        order = np.argsort(wrapped, kind="stable")
        apart[order] = wrapped[order] - places
        return apart - apart.mean()

    force, energies = field(), []
    for number in range(len(times)):
        for _ in range(steps if number else 0):
            v -= step / 2 * force
            x += step * v
            force = field()
            v -= step / 2 * force
        energies.append((force**2).mean() / total)
    return np.array(energies)
