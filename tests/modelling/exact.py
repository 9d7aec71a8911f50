"""Closed-form wavefields for a Ricker source, evaluated in the frequency domain."""

import numpy as np
import scipy.optimize
import scipy.special


def synthesize(response, time, frequency):
    """Traces (..., time) from ``response(omega)``, for fields that vary as exp(i omega t)."""
    period = 4 * (time[-1] - time[0] + 3 / frequency)
    f = np.arange(0.5, 4.5 * frequency * period) / period
    ricker = 2 / np.sqrt(np.pi) * f**2 / frequency**3 * np.exp(-((f / frequency) ** 2))
    return 2 / period * ((response(2 * np.pi * f) * ricker) @ np.exp(2j * np.pi * np.outer(f, time))).real


def line_source(distance, velocity, time, frequency):
    """The 2-D acoustic Green's function, -i H0(k r) / 4."""
    return synthesize(
        lambda w: -0.25j * scipy.special.hankel2(0, np.outer(distance, w) / velocity), time, frequency
    )


def point_force(apart, i, j, vp, vs, density, time, frequency):
    """Velocity along axis i at `apart` (receiver, axis) from a force along j, in a 2-D or 3-D full space.

    G = (ks^2 gs I + grad grad (gs - gp)) / (density w^2), where g is the scalar Green's function.
    """
    r = np.linalg.norm(apart, axis=1)[:, np.newaxis]
    cosines, same = apart[:, [i]] * apart[:, [j]] / r**2, float(i == j)

    def scalar(k):
        if apart.shape[1] == 2:
            g, slope = -0.25j * scipy.special.hankel2(0, k * r), 0.25j * k * scipy.special.hankel2(1, k * r)
        else:
            g = np.exp(-1j * k * r) / (4 * np.pi * r)
            slope = -g * (1j * k + 1 / r)
        curvature = -(k**2) * g - (apart.shape[1] - 1) * slope / r
        return g, curvature * cosines + slope / r * (same - cosines)

    def response(w):
        (g, shear), (_, compression) = scalar(w / vs), scalar(w / vp)
        return 1j * w * ((w / vs) ** 2 * g * same + shear - compression) / (density * w**2)

    return synthesize(response, time, frequency)


def rayleigh_speed(vp, vs):
    def equation(c):
        return (2 - (c / vs) ** 2) ** 2 - 4 * np.sqrt((1 - (c / vp) ** 2) * (1 - (c / vs) ** 2))

    return scipy.optimize.brentq(equation, 0.5 * vs, vs)


def rayleigh_wave(offset, vp, vs, density, time, frequency):
    """Vertical velocity of the Rayleigh wave from a vertical line force on a half-space (Lamb 1904)."""

    def determinant(p):
        return (2 * p**2 - vs**-2) ** 2 - 4 * p**2 * np.sqrt((p**2 - vp**-2) * (p**2 - vs**-2))

    p = 1 / rayleigh_speed(vp, vs)
    slope = (determinant(p * 1.000001) - determinant(p * 0.999999)) / (2e-6 * p)
    residue = -np.sqrt(p**2 - vp**-2) / (density * vs**4 * slope)
    return synthesize(lambda w: w * residue * np.exp(-1j * np.outer(offset, w) * p), time, frequency)


def misfit(ours, exact):
    """RMS error over RMS signal, on the worst trace."""
    return float(np.max(np.linalg.norm(ours - exact, axis=-1) / np.linalg.norm(exact, axis=-1)))
