"""Measurements of the solvers' accuracy, which the tests bound and the benchmark reports."""

import numpy as np
import scipy.signal

from daskseis import modelling
from tests.modelling import exact


def acoustic_errors(spacing):
    """The worst trace's misfit to the line source, and the largest echo over that trace's direct wave.

    The source is in a corner, and the receivers lie along all four edges, between the nodes.
    """
    model = modelling.uniform(4500, x=np.arange(0, 1201, spacing), z=np.arange(0, 601, spacing))
    along = np.linspace(0.051, 1, 12)
    x, z = np.r_[along, along, 0 * along, along**0] * 1200, np.r_[0 * along, along**0, along, along] * 600
    empty = modelling.acquisition(
        source_x=3.3, source_z=1.2, receiver_x=x, receiver_z=z, dt=0.001, t0=-0.03, duration=0.9
    )
    ours = modelling.acoustic(empty, model, wavelet=50).values[0]
    distance, time = np.hypot(x - 3.3, z - 1.2), empty.time.values
    expected = exact.line_source(distance, 4500, time, 50)
    # Echoes that glance off an edge come with the direct wave, so every sample counts.
    return exact.misfit(ours, expected), (np.abs(ours - expected).max(axis=1) / expected.max(axis=1)).max()


def delay(early, late, dt):
    """The lag of greatest correlation, to a fiftieth of a sample."""
    correlation = scipy.signal.resample(np.correlate(late, early, "full"), 50 * (2 * early.size - 1))
    return (correlation.argmax() / 50 - early.size + 1) * dt


def diffraction_delays(theirs):
    """Each trace's lag behind scatterers/centre.sgy, in the 40 ms around the diffraction's envelope peak.

    Envelopes are compared, so that the two programs' source conventions do not matter.
    """
    host = modelling.uniform(4500, x=range(0, 1201, 4), z=range(0, 501, 4))
    ours = modelling.acoustic(
        theirs, modelling.add_box(host, x=(575, 625), z=(225, 275), velocity=6500), wavelet=50
    )
    time, offset = theirs.time.values, theirs.receiver_x.values[0, :, np.newaxis] - 600
    arrival = (225 + np.hypot(np.maximum(np.abs(offset) - 25, 0), 225)) / 4500
    window = np.cos(np.pi / 2 * np.clip((time - arrival - 0.005) / 0.04, -1, 1)) ** 2
    envelopes = (np.abs(scipy.signal.hilbert(each.values[0] * window)) for each in (theirs, ours))
    return np.array([delay(*pair, 0.001) for pair in zip(*envelopes, strict=True)])


def rayleigh_error(vp, spacing, y=None):
    """The relative error in the speed of ground roll between 120 and 200 m, where S waves run at 500 m/s."""
    grid = {"x": np.arange(0, 201, spacing), "y": y, "z": np.arange(0, 41, spacing)}
    empty = modelling.acquisition(source_x=0, receiver_x=[120, 200], dt=0.002, duration=0.55)
    near, far = modelling.elastic(
        empty, modelling.uniform(vp, shear_velocity=500, **grid), wavelet=16
    ).values[0]
    return abs(80 / delay(near, far, 0.002) / exact.rayleigh_speed(vp, 500) - 1)


def correlation_lengths(medium):
    """The lags in metres, along x and z, at which a medium's autocorrelation falls to 1/e."""
    field, lengths = medium.values - medium.values.mean(dtype=float), []
    for along, nodes in ((field, medium.x.values), (field.T, medium.z.values)):
        correlation = [1.0]
        while correlation[-1] > np.exp(-1):
            lag = len(correlation)
            correlation.append(np.mean(along[lag:] * along[:-lag]) / field.var())
        lengths.append(np.interp(np.exp(-1), correlation[:-3:-1], nodes[[lag, lag - 1]] - nodes[0]))
    return lengths
