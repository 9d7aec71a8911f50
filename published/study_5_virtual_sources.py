"""Virtual sources in a borehole (Foley 2017).

The ray analysis is `stationary_phase` for 100 receivers to 1,800 m and a vertical reflector 300 m from the
hole. The records are acoustic finite differences on a 10 m grid with a 50 Hz Ricker wavelet: a host at
6,000 m/s and a dyke 150 m thick at 4,500 m/s. They have 75 shots 20 m apart and 100 receivers 18 m apart,
where the study has 150 and 300. The flow is the study's: minimum-phase Butterworth 5-20-100-200 Hz,
down-going waves, virtual sources with a 10% taper and deeper receivers only, NMO at 6,000 m/s, and stack.

The study judged its images by eye. Here *likeness* is the correlation of a stack, from 300 to 1,200 m down
and from 60 to 220 ms, with the stack for a uniform host, the full line and the direct-wave gate. Each random
host is one draw, so small differences between hosts mean little.
"""

import numpy as np
import scipy.signal

import daskseis as ds
from daskseis import modelling
from published import Figure

DEPTHS = np.arange(18, 1801, 18)
GATES = ("direct", "direct+coda", "coda", None)


def host(**random):
    uniform = modelling.uniform(6000, x=range(-1550, 651, 10), z=range(0, 1901, 10))
    return modelling.add_von_karman(uniform, **random) if random else uniform


def shoot(model, step=20):
    layout = modelling.acquisition(
        source_x=np.arange(-1500, 0, step), receiver_x=0, receiver_z=DEPTHS, dt=0.002, duration=0.8
    )
    return modelling.acoustic(layout, model, wavelet=50).compute()


def with_dyke(model, distance=300, **options):
    return modelling.add_dyke(model, x=(distance, distance + 150), velocity=4500, **options)


def section(survey, gate="direct", **options):
    survey = ds.bandpass(survey, (5, 20, 100, 200), phase="minimum")
    arrivals = ds.first_arrivals(survey, zero_phase=False) if gate else None
    virtual = ds.virtual_sources(
        ds.separate_waves(survey, "down"),
        max_lag=0.4,
        gate=gate,
        arrivals=arrivals,
        taper=0.1,
        deeper_only=True,
        **options,
    )
    return ds.stack(ds.nmo(ds.cmp_gathers(virtual, bin_size=18, origin=0), 6000))


def likeness(stack, reference, depths=(300, 1200)):
    pair = [
        each.sel(cmp=slice(*depths), time=slice(0.06, 0.22)).values.ravel() for each in (stack, reference)
    ]
    return np.corrcoef(pair)[0, 1]


def envelope(stack, near):
    """The envelope within 15 ms of a time."""
    fine = ds.resample(stack, 0.0005)
    return fine.copy(data=np.abs(scipy.signal.hilbert(fine.values))).sel(
        time=slice(near - 0.015, near + 0.015)
    )


def faces(stack, distance):
    times = distance / 3000, distance / 3000 + 300 / 4500
    found = [envelope(stack, time).sel(cmp=slice(300, 1000)).idxmax("time").median().item() for time in times]
    return "{:.0f} and {:.0f} ms (true {:.0f} and {:.0f})".format(*1e3 * np.array([*found, *times]))


def reach(stack):
    """The depth below which the near face is under half of its strength at 300 to 600 m."""
    strength = envelope(stack, 0.1).max("time")
    return strength.cmp.where(strength > strength.sel(cmp=slice(300, 600)).mean() / 2).max().item()


def coda_share(**random):
    """The share of the energy that comes after the direct wave, with no dyke."""
    survey = shoot(host(**random), step=250)
    onsets = ds.first_arrivals(survey, zero_phase=False)
    coda = ds.mute(survey, velocity=np.inf, delay=onsets.fillna(0) + 0.045)
    return ((coda**2).sum("time") / (survey**2).sum("time")).where(onsets.notnull()).mean().item()


def rays():
    for line, published in (
        (1500, "about 1,200 to 1,300 m"),
        (500, "about 850 m"),
        (10_000, "about 1,600 m"),
    ):
        found = ds.stationary_phase(DEPTHS, reflector=(300, 0), source_x=(-line, 0))
        deepest = found.virtual_source_z.where(found.served).max().item()
        exact = f"The study's own formula gives {1800 / (1 + 600 / line):,.0f} m."
        yield Figure(
            f"deepest virtual source, {line:,} m line", published, f"{deepest:,.0f} m", exact * (line != 1500)
        )
        if line == 1500:
            midpoint = found.reflection_z.where(found.served).max().item()
            yield Figure("deepest midpoint, 1,500 m line", "about 1,500 m", f"{midpoint:,.0f} m")
    lines = [
        ds.source_line_needed(1500, receiver_z=DEPTHS, reflector=(300, 1500), dip=dip).item()
        for dip in (100, 90, 80)
    ]
    yield Figure(
        "line needed to see 1,500 m down: dipping 80 degrees towards the hole, vertical, dipping away",
        "shortest for a dip towards the hole",
        ", ".join(f"{line:,.0f}" for line in lines) + " m",
    )


def gates(name, survey, reference):
    scores = [likeness(section(survey, gate), reference) for gate in GATES]
    yield Figure(
        f"{name}: likeness with the direct wave, direct wave and coda, or everything",
        "direct wave and coda slightly best",
        f"{scores[0]:.2f}, {scores[1]:.2f}, {scores[3]:.2f}",
        "The three are alike here." if abs(scores[1] - scores[0]) < 0.02 else "",
    )
    leaky = likeness(section(survey, "coda", gate_length=0.02), reference)
    yield Figure(
        f"{name}: likeness with the coda alone",
        "still images the dyke",
        f"{scores[2]:.2f}; {leaky:.2f} if the gate opens 20 ms after the onset",
        "We disagree: the dyke shows only when the gate lets in the direct wave's tail."
        if scores[2] < 0.3
        else "",
    )


def run():
    yield from rays()
    uniform = shoot(with_dyke(host()))
    reference = section(uniform)
    yield Figure("uniform host, dyke at 300 m", "both faces imaged", faces(reference, 300))
    yield Figure(
        "uniform host, dyke at 150 m", "both faces imaged", faces(section(shoot(with_dyke(host(), 150))), 150)
    )

    stack = section(shoot(with_dyke(host(), corrugation=(20, 600)))).sel(cmp=slice(300, 1200))
    found = 3000 * envelope(stack, 0.1).idxmax("time")
    misfit = float(np.sqrt(((found - 300 - 20 * np.sin(2 * np.pi * stack.cmp / 600)) ** 2).mean()))
    yield Figure(
        "corrugated dyke, 20 m by 600 m",
        "imaged",
        f"near face within {misfit:.0f} m RMS, before migration",
        "The size of the corrugation is our choice.",
    )

    short = uniform.sel(shot=uniform.source_x >= -500)
    yield Figure(
        "depth at which the near face fades to half: 1,500 m line, 500 m line",
        "a short line loses the deep image",
        f"{reach(reference):,.0f}, {reach(section(short)):,.0f} m",
    )

    yield from gates(
        "Gaussian host, 200 m/s and 60 m",
        shoot(with_dyke(host(deviation=200, correlation_length=60))),
        reference,
    )
    for deviation in (200, 400, 600):
        rough = shoot(with_dyke(host(deviation=deviation, correlation_length=60, two_valued=True)))
        name = f"two-valued host, reflection coefficient {deviation / 6000:.2g} and 60 m"
        yield from gates(name, rough, reference)
        if deviation == 400:
            short = rough.sel(shot=rough.source_x >= -500)
            cases = ((rough, "direct"), (short, "direct"), (short, "direct+coda"))
            deep = [likeness(section(*case), reference, (1100, 1500)) for case in cases]
            yield Figure(
                f"{name}: likeness at 1,100 to 1,500 m for the full line, a 500 m line, and that with coda",
                "coda does not make up for a short line",
                ", ".join(f"{score:.2f}" for score in deep),
            )

    lengths = {"30": 30, "60": 60, "150": 150, "300 x 60": (300, 60), "60 x 300": (60, 300)}
    for kind, options in (
        ("Gaussian", {"deviation": 200}),
        ("two-valued", {"deviation": 600, "two_valued": True}),
    ):
        shares = {name: coda_share(correlation_length=length, **options) for name, length in lengths.items()}
        most = max(shares, key=shares.get)
        yield Figure(
            f"share of energy in the coda, {kind} hosts of {', '.join(lengths)} m",
            "two-valued at 60 m scatters most",
            ", ".join(f"{share:.1%}" for share in shares.values()),
            f"Here {most} m scatters most. That depends on the wavelength, 120 m at our peak frequency."
            if kind == "two-valued" and most != "60"
            else "",
        )
