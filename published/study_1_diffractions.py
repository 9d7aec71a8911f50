"""Diffraction beamforming for ore bodies (Azad 2012)

Records are acoustic finite differences on a 6 m grid: host 4,500 m/s, bodies 6,500 m/s and 50 x 50 m unless
stated, a 50 Hz Ricker wavelet, 300 receivers 4 m apart, and one shot at their centre, x = 600 m. The direct
wave is muted, then an 8-15-100-140 Hz Ormsby filter applied. Targets are those that `detect` finds, at its
defaults, in `beam_power` at the host's velocity. A body counts as found if a target lies within 45 m (half a
wavelength) of its outline; a target further than that from every body is false. Depth is that of a body's
centre, and a beam peaks on the face that the shot lights, about 25 m nearer. Widths are taken at a quarter
of the peak power, both in depth and, as in the thesis, on the absolute sum along parabolas in apex time.
SNR is the power ratio in the 180 ms that hold most of the diffraction, across the spread, before the filter.
Cases with a random part are drawn 10 times.

We had only a summary of the thesis, so these are our choices: distances between bodies are between their
faces; the offset body is at (850, 450); tests 12 to 25 use a body at 400 m; block statics are drawn evenly
from plus to minus the stated time; and the shapes and places in tests 5, 6, 10, 11, 26 and 27.
"""

import functools

import numpy as np
import scipy.signal

import daskseis as ds
from daskseis import modelling
from published import Figure

VELOCITY, ORE, DRAWS, NEAR = 4500, 6500, 10, 45
HOST = modelling.uniform(VELOCITY, x=range(0, 1201, 6), z=range(0, 1201, 6))
IMAGE = {"x": np.arange(0, 1201, 4), "z": np.arange(0, 1201, 4)}


def box(x, z, width=50, height=50):
    """A body, as the corners of its outline."""
    return tuple((x + i * width / 2, z + j * height / 2) for i, j in ((-1, -1), (1, -1), (1, 1), (-1, 1)))


def lens(x, z, length, thickness, dip):
    turn = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    outline = (length * np.cos(turn) + 1j * thickness * np.sin(turn)) / 2 * np.exp(1j * np.radians(dip))
    return tuple(zip(x + outline.real, z + outline.imag, strict=True))


@functools.cache
def record(*bodies, shots=600, borehole=False):
    model = HOST
    for body in bodies:
        x, z = np.transpose(body)
        model = modelling.add_polygon(model, x=x, z=z, velocity=ORE)
    stations = np.arange(0, 1200, 4)
    spread = {"receiver_x": 0, "receiver_z": stations} if borehole else {"receiver_x": stations}
    empty = modelling.acquisition(source_x=shots, **spread, dt=0.001, duration=0.65)
    return ds.mute(modelling.acoustic(empty, model, wavelet=50), velocity=VELOCITY, delay=0.03).compute()


def filtered(survey):
    return ds.bandpass(survey, (8, 15, 100, 140))


def beam(survey, **options):
    return ds.beam_power(filtered(survey), velocity=VELOCITY, **IMAGE | options)


def distance(targets, body):
    """From each target to the body's outline."""
    start = np.array(body) @ [1, 1j]
    side = np.roll(start, -1) - start
    relative = (targets.x.to_numpy() + 1j * targets.z.to_numpy())[:, np.newaxis] - start
    return np.abs(relative - np.clip((relative / side).real, 0, 1) * side).min(axis=1)


def score(targets, bodies):
    """How many bodies have a target of their own, and the targets that are false."""
    apart = np.array([distance(targets, body) for body in bodies])
    true = apart.min(axis=0) <= NEAR
    return len(set(apart.argmin(axis=0)[true])), targets[~true]


def places(targets):
    return ", ".join(f"({each.x:.0f}, {each.z:.0f})" for each in targets.itertuples()) or "none"


def apex(survey):
    """The thesis' own picture: the place of its peak as x and depth, and its width."""
    image = ds.apex_power(filtered(survey), velocity=VELOCITY, curve="parabola", measure="absolute")[0]
    trace, sample = np.unravel_index(image.values.argmax(), image.shape)
    profile = image.values[:, sample]
    bases = (profile[[trace]].astype(float), np.array([0]), np.array([profile.size - 1]))
    width = scipy.signal.peak_widths(profile, [trace], 0.5, bases)[0][0]
    return float(image.receiver_x[trace]), VELOCITY * float(image.time[sample]) / 2, 4 * width


def width_case(case, published, body, remark=""):
    power = beam(record(body)).squeeze()
    profile, targets = power.sel(z=power.max("x").idxmax()), ds.detect(power)
    width = np.ptp(profile.x.values[profile >= profile.max() / 4]) + 4
    ours = f"{width:.0f} m in depth, {apex(record(body))[2]:.0f} m in apex time; targets {places(targets)}"
    if targets.empty:
        remark += " We fall short: `detect` does not list it."
    return Figure(case, f"width {published} m", ours, remark.strip())


def trials(case, published, bodies, spoil):
    whole, false = 0, []
    for seed in range(DRAWS):
        targets = ds.detect(beam(spoil(record(*bodies), seed)))
        found, strays = score(targets, bodies)
        whole += found == len(bodies)
        false += list(strays.power / targets.power.max())
    ours = f"{'found' if len(bodies) == 1 else 'all found'} in {whole} of {DRAWS} draws"
    if false:
        ours += f"; false targets in all: {len(false)}, with up to {max(false):.1%} of the body's power"
    return Figure(case, published, ours, "" if whole == DRAWS else f"We fall short in {DRAWS - whole} draws.")


def noise(snr):
    return lambda survey, seed: modelling.add_noise(survey, snr=snr, window_length=0.18, seed=seed)


def gaps(survey, seed):
    return modelling.add_gaps(survey, fraction=0.3, block=(2, 20), seed=seed)


def statics(survey, seed):
    return ds.shift(modelling.add_statics(survey, maximum=0.006, seed=seed), 0.010)


def one_after_another(*spoilers):
    return lambda survey, seed: functools.reduce(lambda spoilt, spoil: spoil(spoilt, seed), spoilers, survey)


def widths():
    yield width_case("1: depth 250 m", 104, box(600, 250))
    yield width_case("1: depth 1,000 m", 168, box(600, 1000))
    offset = box(850, 450)
    x, z, width = apex(record(offset))
    one, three = (ds.detect(beam(record(offset, shots=shots))) for shots in (600, (100, 600, 1100)))
    yield Figure(
        "2: body at (850, 450), off the shot",
        "width 140 m, depth wrong",
        f"apex time: {width:.0f} m, at ({x:.0f}, {z:.0f}). "
        f"In depth: {one.width_x[0]:.0f} m, at {places(one)}; "
        f"with three shots {three.width_x[0]:.0f} m, at {places(three)}",
        "Apex time takes the shot to be above the body, which puts it too deep.",
    )
    ends = "We disagree: the beam spans nearly all of its 400 m, and its ends are brightest."
    yield width_case("3: 400 x 50 m, depth 400 m", 264, box(600, 400, 400, 50), ends)
    wider = "We disagree: the beam spans nearly all of the 200 m top. The base shows too, pulled up."
    yield width_case("4: 200 x 200 m, depth 400 m", 152, box(600, 400, 200, 200), wider)


def shapes():
    for case, body in (
        ("5: triangle, 200 m wide, apex at (600, 325)", ((500, 475), (700, 475), (600, 325))),
        ("6: lens, 200 x 50 m at (600, 400), dipping 40 degrees", lens(600, 400, 200, 50, 40)),
    ):
        targets = ds.detect(beam(record(body)))
        found, false = score(targets, [body])
        ours = f"{'found' if found else 'missed'}, {len(false)} false; targets {places(targets)}"
        yield Figure(
            case, "detected, shape not seen", ours, "One shot shows the corners and faces that it lights."
        )


def pairs():
    for test, gap, published in ((7, 600, 2), (8, 200, 2), (9, 50, 1)):
        bodies = [box(600 + side * (gap + 50) / 2, 600) for side in (-1, 1)]
        targets = ds.detect(beam(record(*bodies)))
        found, false = score(targets, bodies)
        ours = f"{found}, and {len(targets) - found} false; targets {places(targets)}"
        case = f"{test}: two bodies {gap} m apart, depth 600 m"
        remark = "We fall short." if found < published else ""
        if len(targets) > found + len(false):
            remark += "The deeper target between them is not a body: it is a wave that bounces off both."
        yield Figure(case, f"{published} seen", ours, remark)
    for test, gap in ((10, 50), (11, 30)):
        bodies = box(600, 400), box(600, 450 + gap)
        profile = beam(record(*bodies), x=600, z=np.arange(300, 650), measure="amplitude").squeeze()
        # Ore is crossed faster than the host, so faces under it seem shallower.
        faces = 375 + np.cumsum([0, 50 * VELOCITY / ORE, gap, 50 * VELOCITY / ORE])
        seen = 0
        for sign, face in zip((1, -1, 1, -1), faces, strict=True):
            lobes = scipy.signal.find_peaks(sign * profile.values, height=0.2 * float(abs(profile).max()))[0]
            seen += bool((np.abs(profile.z.values[lobes] - face) <= 12).any())
        targets = ds.detect(beam(record(*bodies)))
        yield Figure(
            f"{test}: two bodies {gap} m apart vertically",
            "four faces seen",
            f"{seen} faces have a lobe of the right sign within 12 m; targets {places(targets)}",
            ("We fall short. " if seen < 4 else "")
            + "Both tops show in the signed beam, but each base runs into a side lobe of its top.",
        )


def spoilt():
    one, offset = [box(600, 400)], [box(850, 450)]
    yield trials("12: gaps of 8 to 80 m, 30% of the line", "detected", one, gaps)
    yield trials(
        "13: the same, and 160 m missing over the apex",
        "detected",
        one,
        one_after_another(gaps, lambda survey, _: modelling.add_gaps(survey, x=(520, 680))),
    )
    for test, snr in enumerate((5.8, 1.6, 0.5, 0.28, 0.14, 0.02), 14):
        yield trials(f"{test}: SNR {snr}", "barely detected" if snr == 0.02 else "detected", one, noise(snr))
    yield trials("SNR 0.005", "not tried", one, noise(0.005))
    for test, size in ((20, 4), (21, 8)):
        yield trials(
            f"{test}: statics of {size} ms in blocks of ten traces",
            "detected",
            one,
            lambda survey, seed, size=size: modelling.add_statics(
                survey, maximum=size / 1000, block=10, seed=seed
            ),
        )
    yield trials("22: random statics, 4 to 16 ms", "detected", one, statics)
    yield trials("23: the same, body off the shot", "detected, with false events", offset, statics)
    yield trials("24: random statics, SNR 0.28", "detected", one, one_after_another(statics, noise(0.28)))
    yield trials("25: the same with gaps", "detected", one, one_after_another(statics, gaps, noise(0.28)))
    five = [box(*at) for at in ((250, 350), (600, 250), (950, 450), (420, 700), (780, 850))]
    yield trials("26: five bodies, SNR 0.28", "all five", five, noise(0.28))


def borehole():
    body = box(600, 375)
    targets = ds.detect(beam(record(body, shots=10, borehole=True)))
    remark = "One hole cannot tell left from right, so only one side is scanned."
    yield Figure(
        "27: receivers down a hole, body at (600, 375)", "depth found", f"targets {places(targets)}", remark
    )


def run():
    for group in (widths, shapes, pairs, spoilt, borehole):
        yield from group()
