"""One piece of ground, recorded in the ways that field work varies.

Records are closed forms of the distance `along` a line and the `depth` under its level ground. A `Setting`
puts them on the map, spoils and removes some traces, and says where a result lies in those same terms.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import daskseis as ds

ORIGIN = (512_345.0, 6_234_567.0)
EAST, NORTH_WEST = (1.0, 0.0), (-0.6, 0.8)


@dataclass(frozen=True)
class Records:
    """Stations along the line, and `events(source, receiver)`, which lists the arrival times."""

    sources: np.ndarray
    receivers: np.ndarray
    events: Callable
    dt: float
    samples: int
    frequency: float
    receiver_depth: np.ndarray | float = 0.0
    receiver_across: np.ndarray | float = 0.0
    causal: bool = False
    noise: float = 0.02

    def traces(self):
        receivers = np.broadcast_to(self.receivers, (self.sources.size, self.receivers.shape[-1]))
        data = self.noise * np.random.default_rng(0).standard_normal((*receivers.shape, self.samples))
        for arrival in self.events(self.sources[:, None], receivers):
            phase = np.pi * self.frequency * (self.dt * np.arange(self.samples) - arrival[..., None])
            if self.causal:
                data += np.sin(2 * phase) * np.exp(-np.abs(phase) / 2) * (phase > 0)
            else:
                data += (1 - 2 * phase**2) * np.exp(-(phase**2))
        return receivers, data


@dataclass(frozen=True)
class Setting:
    """How the line was laid out and handled."""

    elevation: float = 0.0
    heading: tuple[float, float] | None = None
    """The direction of the line on the map; None for the x axis of local coordinates."""
    backwards: bool = False
    """Shots and channels are numbered from the far end."""
    late: bool = False
    """The first quarter of the shots are left out."""
    removal: str = "kill"
    files: str | None = None
    folder: Path | None = None
    numbers: itertools.count = field(default_factory=itertools.count)

    @property
    def on_map(self):
        return self.heading is not None

    @property
    def axes(self):
        return self.heading, (-self.heading[1], self.heading[0])

    @property
    def reversed(self):
        """Whether x falls as `along` rises."""
        return self.backwards and self.heading not in (None, EAST)

    def within(self, folder):
        return replace(self, folder=folder)

    def to_map(self, along, across=0.0):
        if not self.on_map:
            return along, across + 0 * along
        return tuple(ORIGIN[i] + self.axes[0][i] * along + self.axes[1][i] * across for i in (0, 1))

    def from_map(self, east, north):
        east, north = np.asarray(east, float), np.asarray(north, float)
        if not self.on_map:
            return east, north
        return tuple((east - ORIGIN[0]) * axis[0] + (north - ORIGIN[1]) * axis[1] for axis in self.axes)

    def survey(self, records, *, whole=False):
        """The records, less one trace in eleven, which holds rubbish."""
        receivers, data = records.traces()
        shot, channel = np.indices(receivers.shape)
        bad = (3 * shot + channel) % 11 == 5
        data[bad] = 50 * np.random.default_rng(1).standard_normal((bad.sum(), records.samples))
        order = slice(None, None, -1 if self.backwards else 1)
        sources = self.to_map(records.sources[order])
        places = (
            *self.to_map(receivers, records.receiver_across),
            self.z(records.receiver_depth + 0 * receivers),
        )
        survey = ds.from_arrays(
            data[order, order],
            dt=records.dt,
            **dict(zip(("source_x", "source_y"), sources, strict=True)),
            source_z=self.z(0),
            **{f"receiver_{axis}": each[order, order] for axis, each in zip("xyz", places, strict=True)},
        )
        bad = xr.DataArray(
            bad[order, order], {"shot": survey.shot.values, "receiver": survey.receiver.values}
        )
        if self.removal == "kill":
            survey = ds.kill(survey, bad)
        elif self.removal == "where":
            survey = survey.where(~bad)
        elif self.removal == "lazy where":
            survey = survey.chunk(shot=5).where(~bad)
        else:
            survey = ds.kill(survey.chunk(shot=5), bad.chunk())
        return self.trip(survey[records.sources.size // 4 :] if self.late and not whole else survey)

    def path(self, suffix):
        return self.folder / f"step{next(self.numbers)}.{suffix}"

    def write(self, result):
        """The file of this setting's format, or NetCDF for what SEG-Y cannot hold."""
        traces = isinstance(result, xr.DataArray) and result.name != "velocity"
        if (
            self.files == "sgy"
            and traces
            and set(result.dims) in ({"shot", "receiver", "time"}, {"cmp", "time"})
        ):
            ds.write_segy(result, path := self.path("sgy"))
        else:
            ds.save(result, path := self.path("zarr" if self.files == "zarr" else "nc"))
        return path

    def trip(self, result):
        """`result` after a trip through a file, if the setting has those."""
        if self.files is None:
            return result
        if isinstance(result, pd.DataFrame):
            result.to_csv(path := self.path("csv"), index=False)
            return pd.read_csv(path)
        return read(self.write(result))

    def z(self, depth):
        return depth - self.elevation

    def x(self, records, along):
        """x as the data model defines it: on the map, from the whole survey's first receiver to its last."""
        along = np.asarray(along, float)
        if self.heading == EAST:
            along = along + ORIGIN[0]
        elif self.on_map:
            along = records.receivers.max() - along if self.backwards else along - records.receivers.min()
        return np.sort(along) if along.ndim else along

    def along(self, result):
        """Where a result's columns or rows lie. On the map it must say so itself, and be on the line."""
        if not self.on_map:
            return np.asarray(result["x" if "x" in getattr(result, "coords", result) else "cmp"], float)
        along, across = self.from_map(result["easting"], result["northing"])
        np.testing.assert_allclose(across, 0, atol=0.1)
        return along

    def by_place(self, result):
        """A result along x, cmp or the shots of a section, relabelled with rising `along`, and `depth`."""
        if "shot" in result.dims:
            dim, along = "shot", self.from_map(result.source_x, result.source_y)[0]
            result = result.squeeze("receiver")
        else:
            dim, along = "x" if "x" in result.dims else "cmp", self.along(result)
        result = result.compute().assign_coords(along=(dim, along.round(1))).swap_dims({dim: "along"})
        if "z" in result.dims:
            result = result.assign_coords(z=result.z.values + self.elevation).rename(z="depth")
        return result.sortby("along")

    def model(self, along, depth, values):
        """A model in a frame of its own, as another survey of the same line would give it."""
        model = xr.DataArray(
            values + 0 * along[:, None] + 0 * depth, {"x": along, "z": self.z(depth)}, name="velocity"
        )
        if self.on_map:
            east, north = self.to_map(along)
            model = model.assign_coords(x=3000 - along, easting=("x", east), northing=("x", north))
        return self.trip(model.sortby("x"))

    def by_station(self, result):
        """A row of values for each live trace, or each shot, under the places of its stations."""
        result = result.compute()
        dims = [dim for dim in ("shot", "receiver") if dim in result.dims]
        keys = [self.from_map(result.source_x, result.source_y)[0], result.source_z + self.elevation]
        keys = [np.reshape(np.asarray(key), (-1, 1)) for key in keys]
        if "receiver" in dims:
            keys += [*self.from_map(result.receiver_x, result.receiver_y), result.receiver_z + self.elevation]
        keys = [np.ravel(key).round(1) + 0 for key in np.broadcast_arrays(*keys)]
        values = result.transpose(*dims, ...).values.reshape(keys[0].size, -1).astype(float)
        live = ~np.isnan(values).all(axis=1)
        if "live" in result.coords:
            live &= result.live.transpose(*dims).values.ravel()
        return pd.DataFrame(values[live], pd.MultiIndex.from_arrays([key[live] for key in keys]))


def read(path):
    return ds.open_survey(path) if Path(path).suffix == ".sgy" else ds.load(path)


PLAIN = Setting()
HIGH = {"elevation": 850.0, "heading": NORTH_WEST}
SETTINGS = {
    "masked": Setting(**HIGH, backwards=True, removal="where"),
    "late": Setting(**HIGH, late=True, removal="lazy kill"),
    "segy": Setting(**HIGH, backwards=True, late=True, removal="where", files="sgy"),
    "zarr": Setting(**HIGH, backwards=True, late=True, removal="lazy where", files="zarr"),
    "netcdf": Setting(elevation=850.0, heading=EAST, backwards=True, removal="lazy kill", files="nc"),
}

VELOCITY, TARGET = 2000.0, (520.0, 260.0)
_SHOTS = np.arange(0.0, 800, 40)
_ROLLING = _SHOTS[:, None] + np.arange(20.0, 500, 20)


def stacking_velocity(along):
    return 1800 + 0.4 * along


def reflector_depth(along):
    return 300 + 0.1 * along


def refractor_depth(along):
    return 6 + 0.02 * along


def _scattered(source, receiver):
    yield (np.hypot(source - TARGET[0], TARGET[1]) + np.hypot(receiver - TARGET[0], TARGET[1])) / VELOCITY


def _dipping(source, receiver):
    cosine = np.cos(np.arctan(0.1))
    for lift in (130, 0, -130):
        depth = reflector_depth((source + receiver) / 2) - lift
        yield np.hypot(2 * depth, receiver - source) * cosine / VELOCITY


def _level(source, receiver):
    for depth in (250, 400):
        yield np.hypot(2 * depth, receiver - source) / stacking_velocity((source + receiver) / 2)


def _refracted(source, receiver):
    cosine, offset = np.cos(np.arctan(0.02)), np.abs(receiver - source)
    delay = (refractor_depth(source) + refractor_depth(receiver)) * cosine * np.sqrt(600**-2 - 2000**-2)
    yield np.minimum(offset / 600, delay + offset * cosine / 2000)


_HOLE = np.arange(100.0, 340, 10)


def _down_the_hole(source, receiver):
    for wall in (0, 240):  # The direct wave, and its echo from a wall 120 m beyond the hole.
        yield np.hypot(source - receiver - wall, _HOLE) / VELOCITY


SCATTERER = Records(_SHOTS, _ROLLING, _scattered, 0.004, 190, 25)
DIPPING = Records(_SHOTS, _ROLLING, _dipping, 0.004, 190, 25)
LEVEL = Records(_SHOTS, _ROLLING, _level, 0.004, 170, 25)
REFRACTOR = Records(
    np.arange(-2.0, 191, 24), np.arange(0.0, 189, 4), _refracted, 0.0005, 400, 70, causal=True, noise=0.005
)
WALKAWAY = Records(
    np.arange(-400.0, -10, 20), 0 * _HOLE, _down_the_hole, 0.002, 250, 40, receiver_depth=_HOLE
)
STRIP = replace(
    DIPPING,
    sources=_SHOTS[:4],
    receivers=np.tile(np.arange(200.0, 440, 20), 2),
    receiver_across=np.repeat([-3.0, 3.0], 12),
)
