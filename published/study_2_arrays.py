"""Array design (Azad 2012; Panea 2007).

The layouts fill a 320 m square on a 10 m grid. The thesis read the highest sidelobe, as a ratio of power, off
an unpadded FFT of that grid, which samples the response only every 1/330 cycles per metre. Ours is the
highest secondary peak out to 0.05 cycles per metre, found on a fine grid; the value on the thesis' grid,
leaving out the samples next to the centre, is in brackets. The triangle, the random draw, the circle and the
nested squares are rebuilt from their descriptions and receiver counts, so they may not be the thesis' own.
"""

import numpy as np

from daskseis import arrays
from published import Figure

SIDELOBES = {
    "square": ("about 0", "The thesis' grid meets this response only at its nulls."),
    "triangle": ("0.58", "We disagree: any even grid this coarse has full grating lobes in this range."),
    "random": ("0.26", "Depends on the draw."),
    "cross": ("0.24", "The coarse grid misses the peaks of the ridges."),
    "star": ("0.05", "The coarse grid misses the peaks of the ridges."),
    "circle": ("0.12", "The closed form for a full ring is 0.162."),
    "circle_star": ("0.044", "The coarse grid misses the peaks, and our circle may differ."),
    "nested_squares": ("0.10", "The coarse grid misses the peaks."),
}


def on_the_fft_grid(name):
    steps = np.arange(-16, 17)
    power = arrays.response(name, steps / 330, steps / 330).power.values
    return power[np.maximum.outer(np.abs(steps), np.abs(steps)) > 1].max()


def run():
    table = arrays.compare(list(SIDELOBES), max_wavenumber=0.05)
    for name, (published, remark) in SIDELOBES.items():
        case = f"highest sidelobe: {name.replace('_', ' ')}, {table.receivers[name]} receivers"
        yield Figure(
            case, published, f"{table.sidelobe_ratio[name]:.3f} ({on_the_fft_grid(name):.3f})", remark
        )

    found = arrays.describe(arrays.search(65, 320, max_wavenumber=0.05), max_wavenumber=0.05)
    width = found.beam_width / table.beam_width["star"]
    ours = f"{found.sidelobe_ratio:.3f}, with a beam {width:.2f} times as wide as the star's"
    yield Figure("highest sidelobe: searched layout, 65 receivers", "not in the thesis", ours)

    line = arrays.layout("line", size=55, count=12)
    figures, k = arrays.describe(line), np.arange(1, 1001) / 12000
    amplitude = arrays.response(line, k).amplitude.values
    notches = ", ".join(f"{1 / each:.4g}" for each in k[amplitude < 1e-9])
    yield Figure("12 sensors 5 m apart: wavelengths of the notches", "60, 30, 20, 15, 12 m", f"{notches} m")
    yield Figure(
        "the same: half-power width, in wavelength / length", "0.89", f"{60 * figures.beam_width:.3f}"
    )
    yield Figure("the same: Nyquist wavenumber", "0.1 per m", f"{figures.aliasing_limit:.4f} per m")
