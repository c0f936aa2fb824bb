"""A small Vlasov-Poisson solver in one space and one velocity dimension, which shares nothing with femom."""

from functools import cache

import numpy as np

STREAM_SPEED, STREAM_WIDTH, WAVENUMBER = 1.0, 0.2, 0.5  # of `two_stream`, in a box of one wavelength


def field_energy(distribution, length, fastest, times, points=(128, 512), step=0.05):
    """Return ∫ E²/2 dx at evenly spaced times from 0, for electrons on a uniform background in a periodic box.

    Charge, mass and ε0 are 1. `distribution(x, v)` must be negligible beyond the speed `fastest`. The method is
    Strang splitting, with each shift done by Fourier transform.
    """
    x, v = np.arange(points[0])[:, None] * length / points[0], np.linspace(-fastest, fastest, points[1], endpoint=False)
    dx, dv = length / points[0], 2 * fastest / points[1]
    k, kv = 2 * np.pi * np.fft.rfftfreq(points[0], dx), 2 * np.pi * np.fft.rfftfreq(points[1], dv)
    steps = int(np.ceil((times[1] - times[0]) / step - 1e-9))
    step = (times[1] - times[0]) / steps
    half_flight = np.exp(-0.5j * step * k[:, None] * v)

    def field(f):
        density = np.fft.rfft(f.sum(axis=1) * dv)
        return np.fft.irfft(np.concatenate([[0], 1j * density[1:] / k[1:]]))

    def fly(f):
        return np.fft.irfft(np.fft.rfft(f, axis=0) * half_flight, axis=0)

    f, energies = distribution(x, v) + np.zeros(points), []
    for number in range(len(times)):
        for _ in range(steps if number else 0):
            f = fly(f)
            f = fly(np.fft.irfft(np.fft.rfft(f) * np.exp(1j * step * field(f)[:, None] * kv)))
        energies.append((field(f) ** 2).sum() * dx / 2)
    return np.array(energies)


@cache
def two_stream(amplitude=0.01, until=40.0, rows=80, points=(128, 512), step=0.05):
    """Return the times and the field energies of two Maxwellian streams, of density (1 + amplitude cos kx)/2 each.

    The plasma frequency is 1. For femom's species, multiply the energies by mass times density.
    """

    def distribution(x, v):
        streams = sum(np.exp(-(((v - drift) / STREAM_WIDTH) ** 2) / 2) for drift in (-STREAM_SPEED, STREAM_SPEED))
        return (1 + amplitude * np.cos(WAVENUMBER * x)) * streams / (2 * np.sqrt(2 * np.pi) * STREAM_WIDTH)

    times = np.linspace(0, until, rows + 1)
    return times, field_energy(distribution, 2 * np.pi / WAVENUMBER, 5.0, times, points, step)
