"""The detection limit, and the strength of targets: both follow from what a unit scatterer gives the beam.

`Response` models that. Bodies at the modelled limit are then injected into the records and put through the
detector, which corrects the limit for all that the model leaves out. That is most near the stations, where a
diffraction rests on few traces, so the correction is measured there too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage
import xarray as xr
from scipy.spatial import KDTree

from daskseis.detection.ridges import THICKNESS
from daskseis.detection.scan_peaks import AXES
from daskseis.workflows.find.body import Body
from daskseis.workflows.find.listing import Listing
from daskseis.workflows.find.response import Response, lattice_points, resampled
from daskseis.workflows.find.sweep import as_volume
from daskseis.workflows.find.traces import ABOVE_GROUND

_MARGIN = 1.4
"""A body passes nine times in ten if its median amplitude is this many times the threshold's. That is 1.28
standard deviations of its amplitude, which noise and the errors of the model make about a fifth of it."""
_IMAGED = 0.83
"""The share of its modelled amplitude that a point has in the scan, after the sum over sectors of dip and the
rounding to a cell. Injection gives 0.80 to 0.86 on elastic lines, recorded lines and radar."""
_SATURATION = 2
"""AGC lets no diffraction on a trace grow beyond about this many times the RMS."""
_INJECTED, _ROUNDS = 8, 4
"""So many bodies are injected at once, in at most so many rounds."""
_APART = (3.5, 2, 1)
"""Wavelengths between those bodies, and from the targets: the first of these that leaves room."""
_WINDOW = 12
"""Wavelengths from the middle of the line, within which they lie."""
_ALIKE = 2.5
"""Their images differ in amplitude by at most this factor from their median, so that none hides another."""
_NEAREST, _NEAR_BAND, _FARTHER = 0.5, 1.5, 1.7
"""No distance from the stations counts as under the first of these, in wavelengths. A second group of bodies
lies in a band that is so thick, nearest to the stations, if the first group is so many times as far away."""
_EXTRAPOLATED = 1.5
"""The trend of the correction is followed until this many times nearer than that band's middle."""
_RIM = 1 / 4
"""Wavelengths from the grid's edge, within which a body's peak may fall on that edge, and so be left out."""
_CLOSE = 0.2
"""The rounds end once the limit changes by less than this share."""


@dataclass(frozen=True)
class Sensitivity:
    """The limit on the scan's grid, the beam amplitude of a unit strength at each target, and its check."""

    limit: xr.DataArray
    of_targets: np.ndarray
    check: str


def measure(
    response: Response, image: xr.Dataset, listing: Listing, imaged: np.ndarray, deepest: float
) -> Sensitivity:
    """Return the limit of a `listing`, from `Sweep.image` at the response's velocity.

    The listing's bodies hide what is weaker near them. `imaged` (target, 4) are the targets' points. The
    survey is blind from `deepest` metres below the ground.
    """
    threshold = listing.screened.tail.contrast(listing.threshold)
    volume, sweep = as_volume(image), response.sweep
    fine = [volume[axis].values for axis in AXES]
    cells = [_every(axis, response.wavelength / (2 if sweep.on_line else 1)) for axis in fine]
    axes = [axis[index] for axis, index in zip(fine, cells, strict=True)]
    points = lattice_points(axes, response.velocity)
    ideal, cross_share, seeing_share = response.ideal(points)
    gain, of_targets = response.cleaning_gain(axes, imaged)

    shadow = _shadow(listing.screened.bodies, points)
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = threshold * volume["background"].values[np.ix_(*cells)].ravel()
        share = cross_share if sweep.coherent else 1
        amplitude = _MARGIN * np.sqrt((needed + shadow) / share)
        if response.cleaning.agc:
            amplitude /= np.sqrt(1 - (amplitude / (_SATURATION * seeing_share)) ** 2)
        limit = amplitude / (gain * ideal)
    shape = [axis.size for axis in axes]
    lit = np.isfinite(limit) & (limit > 0) & ~listing.undecidable(points)
    lit &= points[:, 2] - response.traces.ground(points) < deepest
    limit, amplitude = np.where(lit, limit, np.inf), np.where(lit, amplitude, np.inf)

    distance = KDTree(response.traces.receiver_places).query(points[:, :3])[0] / response.wavelength
    distance = np.maximum(distance, _NEAREST)
    usable = lit & _listable(response, axes).ravel()
    groups = _test_groups(response, axes, np.where(usable, amplitude, np.inf), distance, imaged)
    factors = [_correction(response, points[rows], limit[rows], shadow[rows], threshold) for rows in groups]
    limit *= _factor_by_distance(distance, [distance[rows] for rows in groups], factors)
    result = volume["background"].copy(data=_on_grid(limit.reshape(shape), axes, fine, response))
    result = result if "y" in image.dims else result.isel(y=0, drop=True)
    result.attrs = {"long_name": "detection limit", "units": "m"}
    if not groups:
        check = "there was no room to inject bodies, so it is not checked"
    elif np.isinf(factors).all():
        check = "no test body that was injected into these records stood out, so the survey is blind"
    else:
        check = f"calibrated by injecting test bodies into these records, {sum(map(len, groups))} in all"
    return Sensitivity(result.rename("detection_limit"), _IMAGED * of_targets, check)


def _shadow(bodies: list[Body], points: np.ndarray) -> np.ndarray:
    """Return the cross-dip power at (n, 4) points that would be put down to the bodies that were found."""
    shadow = np.zeros(len(points))
    for body in bodies:
        # What lies within a body's own image adds to it, and is listed with it.
        apart = body.outline.segment.distance(body.moved_here(points)) > THICKNESS * body.wavelength
        shadow[apart] += body.shadow(body.leaked(points[apart]))
    return shadow


def _every(axis: np.ndarray, step: float) -> np.ndarray:
    """Return the indices of both ends of an even axis, and of cells between them about `step` apart."""
    return np.unique(np.rint(np.linspace(0, axis.size - 1, int(np.ptp(axis) / step) + 2)).astype(int))


def _listable(response: Response, axes: list[np.ndarray]) -> np.ndarray:
    """Return which cells of a grid are neither near its edge nor in a blind zone."""
    traces, cells = response.traces, lattice_points(axes, response.velocity)
    zones = traces.blind_zones(cells, response.wavelength, response.sweep.grid)
    blind = np.zeros(len(cells), bool)
    for inside in zones.values():
        blind |= inside
    if response.cleaning.mute is not False and ABOVE_GROUND in zones:
        # Just under the stations, a diffraction runs along them with the first arrival and the ground roll.
        blind |= cells[:, 2] - traces.ground(cells) < response.wavelength
    for number, axis in enumerate(axes):
        if axis.size > 2:
            inward = np.minimum(cells[:, number] - axis[0], axis[-1] - cells[:, number])
            blind |= inward < min(_RIM * response.wavelength, np.ptp(axis) / 4)
    return ~blind.reshape([axis.size for axis in axes])


def _on_grid(
    limit: np.ndarray, axes: list[np.ndarray], fine: list[np.ndarray], response: Response
) -> np.ndarray:
    """Interpolate a limit to the scan's grid, and make it infinite where no body is ever listed."""
    # Its inverse is smooth, and is zero where the survey is blind.
    inverse = resampled(1 / limit, axes, fine)
    inverse *= resampled(np.isfinite(limit).astype(float), axes, fine) > 1 / 2
    inverse *= _listable(response, fine)
    with np.errstate(divide="ignore"):
        return (1 / inverse).astype(np.float32)


def _test_groups(
    response: Response,
    axes: list[np.ndarray],
    amplitude: np.ndarray,
    distance: np.ndarray,
    imaged: np.ndarray,
) -> list[np.ndarray]:
    """Return the cells of one group of test bodies near the stations, and of one in the middle of the ground.

    For each cell of the flattened grid, `amplitude` is that of the image of a body at the limit, infinite
    where the survey is blind, and `distance` the wavelengths to the nearest receiver. Either group may be
    left out.
    """
    amplitude = amplitude.reshape([axis.size for axis in axes])
    lit = np.isfinite(amplitude)
    if not lit.any():
        return []
    clear = scipy.ndimage.minimum_filter(lit, 3, mode="constant", axes=(0, 2))
    middle = _test_bodies(response, axes, amplitude, clear if clear.any() else lit, imaged)
    band = distance.reshape(lit.shape) < distance[lit.ravel()].min() + _NEAR_BAND
    near = _test_bodies(response, axes, amplitude, lit & band, imaged)
    if near.size and middle.size and np.median(distance[middle]) < _FARTHER * np.median(distance[near]):
        return [middle]
    return [group for group in (near, middle) if group.size]


def _factor_by_distance(distance: np.ndarray, groups: list[np.ndarray], factors: list[float]) -> np.ndarray:
    """Return the correction at each `distance`, as a power law through those of the `groups` of distances."""
    if len(groups) < 2:
        return np.full(distance.shape, factors[0] if factors else 1)
    (near, far), (near_factor, far_factor) = [np.median(group) for group in groups], factors
    if np.isinf(factors).any():  # The ground is then blind up to half way to the other group.
        return np.where(distance < np.sqrt(near * far), near_factor, far_factor)
    share = np.log(far / np.clip(distance, near / _EXTRAPOLATED, far)) / np.log(far / near)
    return far_factor * (near_factor / far_factor) ** share


def _test_bodies(
    response: Response, axes: list[np.ndarray], amplitude: np.ndarray, lit: np.ndarray, imaged: np.ndarray
) -> np.ndarray:
    """Return the numbers of well-spaced cells around the middle of those (x, y, z) that are `lit`."""
    cells = np.argwhere(lit)
    places = np.column_stack([axis[index] for axis, index in zip(axes, cells.T, strict=True)])
    middle = places[np.linalg.norm(places - np.median(places, axis=0), axis=1).argmin()]
    near = (np.abs(places[:, 0] - middle[0]) < _WINDOW * response.wavelength) & (places[:, 1] == middle[1])
    level = np.log(amplitude[lit])
    near &= np.abs(level - np.quantile(level[near], 1 / 2, method="lower")) < np.log(_ALIKE)
    for apart in _APART:
        chosen: list[int] = []
        for row in np.random.default_rng(0).permutation(np.flatnonzero(near)):
            taken = np.vstack([imaged[:, :3], places[chosen]])
            if (np.linalg.norm(taken - places[row], axis=1) > apart * response.wavelength).all():
                chosen.append(row)
            if len(chosen) == _INJECTED:
                break
        if len(chosen) >= _INJECTED // 2:
            break
    return np.flatnonzero(lit)[chosen]


def _correction(
    response: Response, points: np.ndarray, strengths: np.ndarray, shadow: np.ndarray, threshold: float
) -> float:
    """Inject bodies at the limit, and see whether they reach `threshold` in the `shadow` of others.

    Return the factor that corrects the limit; it is infinite if none does.
    """
    traces, grid = response.traces, dict(response.sweep.grid)
    seeing = traces.shot[np.concatenate([traces.seeing(point) for point in points])]
    shots = slice(seeing.min(), seeing.max() + 1)
    for name in grid:
        place, reach = points[:, AXES.index(name)], 0 if name == "y" else _APART[0] * response.wavelength
        grid[name] = grid[name][(grid[name] >= place.min() - reach) & (grid[name] <= place.max() + reach)]
    sweep, factor = replace(response.sweep, grid=grid), 1.0
    for _ in range(_ROUNDS):
        records = response.with_bodies(response.corrected, points, factor * strengths, shots)
        image = as_volume(sweep.image(response.cleaning.apply(records), response.velocity))
        cells = [np.abs(image[axis].values - points[:, [n]]).argmin(axis=1) for n, axis in enumerate(AXES)]
        contrast = scipy.ndimage.maximum_filter(image["contrast"].values, 3)[*cells]
        wanted = threshold + shadow / image["background"].values[*cells].clip(np.finfo(np.float32).tiny)
        ratio = _MARGIN / np.sqrt(max(np.median(contrast / wanted), 1 / 8))
        factor *= max(ratio, 1 / 3)
        if abs(np.log(ratio)) < _CLOSE:
            break
    return factor if (contrast >= wanted).any() else np.inf
