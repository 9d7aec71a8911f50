"""Group forming (Panea 2007).

The record has 80 sensors 5 m apart, 16 Hz ground roll at 440 m/s, and a 36 Hz reflection from 300 m at 2,000
m/s. Groups have 12 elements, for an interval of 10 m, and `min_velocity` is 1,500 m/s. Errors are ratios to
those of equal weights, and are medians of five draws; e_tx is against equal weights on the reflection alone.
The amplitudes, the source's position (20 m off the end), the noisy traces (four), the elastic models and the
rough ground are our own choices, so those cases match the thesis' in kind only. Our MVDR has weights for each
frequency; the thesis' eigenvector form is run too, with the best of several eps.
"""

import numpy as np
import scipy.ndimage

import daskseis as ds
from daskseis import modelling
from published import Figure
from published.ground_roll_record import CASES, record

MVDR = {"method": "mvdr", "min_velocity": 1500}
PUBLISHED_E_FK = {"clean": "0.89", "20% position errors": "0.95", "noisy traces": "0.27"}


def ratios(survey, signal=None, elements=12, **options):
    """e_tx and e_fk over the standard's, and the reflection's amplitude over that in noise-free groups."""
    groups = ds.group_form(survey, elements=elements, **options)
    plain = ds.group_form(survey, elements=elements, method="standard")
    wanted = None if signal is None else ds.group_form(signal, elements=elements, method="standard")
    found = ds.group_errors(groups, wanted, interval=10) / ds.group_errors(plain, wanted, interval=10)
    if wanted is None:
        return found.e_fk.item()
    return found.e_tx.item(), found.e_fk.item(), float((groups * wanted).sum() / (wanted**2).sum())


def median_ratios(case, lines=1, **options):
    draws = [ratios(*record(**CASES[case], lines=lines, seed=seed), **options) for seed in range(5)]
    return np.median(draws, axis=0)


def thesis_form(survey, signal):
    """The best e_tx and e_fk of the published recipe, at the published group interval."""
    plain, wanted = (ds.group_form(each, elements=12, method="standard") for each in (survey, signal))
    base, found = ds.group_errors(plain, wanted, interval=10), []
    for eps in (0, 0.03, 0.1, 0.3, 0.6, 0.9):
        # Two runs, a sensor apart, give every window with Rs filtered for the 10 m interval.
        groups = plain.copy()
        for first in (0, 1):
            part = survey.isel(receiver=slice(first, None))
            groups[:, first::2] = ds.group_form(part, elements=12, interval=10, method="mvdr", eps=eps).values
        errors = ds.group_errors(groups, wanted, interval=10) / base
        found.append((errors.e_tx.item(), errors.e_fk.item()))
    return np.min(found, axis=0)


def elastic_line():
    """A hammer on 150 m of uneven sediment over rock, in 2-D."""
    rocks = {"shear_velocity": [480, 1400], "density": [1800, 2300], "thickness": 150}
    model = modelling.layers([1000, 2600], x=range(-30, 411, 2), z=range(0, 191, 2), **rocks)
    model = modelling.add_von_karman(model, deviation=30, correlation_length=(30, 10), seed=1)
    empty = modelling.acquisition(source_x=-20, receiver_x=range(0, 400, 5), dt=0.004, t0=-0.08, duration=1.2)
    return modelling.elastic(empty, model, wavelet=16).compute()


def elastic_strip():
    """The same in 3-D, smaller, with five lines and the source off to one side."""
    rocks = {"shear_velocity": [480, 1050], "density": [1800, 2300], "thickness": 90}
    model = modelling.layers(
        [1000, 1900], x=range(-24, 243, 3), y=range(-9, 52, 3), z=range(0, 106, 3), **rocks
    )
    model = modelling.add_von_karman(model, deviation=20, correlation_length=(30, 30, 10), seed=1)
    y, x = 5.0 * np.indices((5, 48)).reshape(2, -1)
    places = {"source_x": -18, "source_y": 45, "receiver_x": x, "receiver_y": y}
    empty = modelling.acquisition(dt=0.004, t0=-0.08, duration=0.8, **places)
    return modelling.elastic(empty, model, wavelet=12).compute()


def rough_ground(seed=0):
    """Stacks of a flat reflector on level ground, and under hills (deviation 12 m) in both orders."""
    noise = scipy.ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(size=240), 2)
    height = 12 * (noise - noise.mean()) / noise.std()
    shots = np.arange(24, 216, 4)
    stations = shots[:, np.newaxis] + np.arange(-24, 25)

    def survey(height):
        places = {"source_z": -height[shots], "receiver_x": 5.0 * stations, "receiver_z": -height[stations]}
        empty = modelling.acquisition(source_x=5.0 * shots, dt=0.001, t0=0.24, duration=0.16, **places)
        return modelling.reflection(empty, z=300, velocity=2000, wavelet=36).compute()

    def groups(survey):
        return ds.group_form(survey, elements=12, interval=10, method="standard")

    def statics(survey):
        return ds.elevation_statics(survey, datum=0, velocity=2000)

    # A wired array has one surveyed elevation, at its middle.
    pegs = (("shot", "receiver"), -height[stations[:, 6:-5:2]])
    flows = {
        "level ground": groups(survey(0 * height)),
        "groups, then statics": statics(groups(survey(height)).assign_coords(receiver_z=pegs)),
        "statics, then groups": groups(statics(survey(height))),
    }
    stacks = {name: ds.stack(ds.nmo(ds.cmp_gathers(flow, bin_size=10), 2000)) for name, flow in flows.items()}
    return {name: stack.sel(cmp=slice(180, 1000)) for name, stack in stacks.items()}


def peaks(stacks):
    """Each stack's mean peak over that on level ground, and the deviation of its peak's time in seconds."""
    level = float(stacks["level ground"].max("time").mean())
    return {
        name: (float(stack.max("time").mean()) / level, float(stack.idxmax("time").std()))
        for name, stack in stacks.items()
    }


def run():
    for case in CASES:
        e_tx, e_fk, amplitude = median_ratios(case, **MVDR)
        published = "0.85" if case == "clean" else "not given"
        yield Figure(f"MVDR e_tx, {case}", published, f"{e_tx:.2f}; reflection kept at {amplitude:.2f}")
        yield Figure(f"MVDR e_fk, {case}", PUBLISHED_E_FK.get(case, "not given"), f"{e_fk:.2f}")

    e_tx, e_fk = thesis_form(*record())
    remark = "We disagree: most of the ground roll lies below the new Nyquist wavenumber, so Rs protects it."
    yield Figure(
        "the eigenvector form, clean", "e_tx 0.85, e_fk 0.89", f"e_tx {e_tx:.2f}, e_fk {e_fk:.2f}", remark
    )

    e_tx, _, amplitude = median_ratios("20% gain errors", method="lcmv", min_velocity=1500)
    ours = f"reflection kept at {amplitude:.2f}; e_tx {e_tx:.2f}"
    yield Figure(
        "LCMV, 20% gain errors", "keeps the signal, where MVDR does not", ours, "Our MVDR keeps it too."
    )

    line = median_ratios("20% gain errors", **MVDR)[0]
    strip = median_ratios("20% gain errors", lines=5, elements=(6, 5), **MVDR)[0]
    yield Figure(
        "MVDR e_tx, 20% gain errors: 6 x 5 strip; line", "a strip is better", f"{strip:.2f}; {line:.2f}"
    )

    options, remark = {"method": "mvdr", "min_velocity": 1000}, "Our own model, with min_velocity 1,000 m/s."
    yield Figure("MVDR e_fk, 2-D elastic", "0.63", f"{ratios(elastic_line(), **options):.2f}", remark)
    e_fk = ratios(elastic_strip(), elements=(6, 5), **options)
    yield Figure("MVDR e_fk, 3-D elastic, 6 x 5", "0.24", f"{e_fk:.2f}", remark)
    remark = "The thesis' field records are not at hand. The page on group forming shows another."
    yield Figure("MVDR e_fk, field records", "0.75 and 0.90", "not run", remark)

    found = peaks(rough_ground())
    remark = "The loss depends on the hills that we chose. Our bend is slight: the stack averages it out."
    for order, published, note in (
        ("groups, then statics", "about half; bent", remark),
        ("statics, then groups", "whole; flat", ""),
    ):
        amplitude, wander = found[order]
        ours = f"amplitude {amplitude:.2f}; time varies by {1000 * wander:.1f} ms"
        yield Figure(f"stacked reflection on rough ground: {order}", published, ours, note)
