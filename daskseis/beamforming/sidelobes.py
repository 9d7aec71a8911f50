"""The call that `beam_power` makes, until it uses `summed`."""

from typing import Any

import xarray as xr

from daskseis.beamforming.summed import Summed


class Spread:
    @staticmethod
    def sample(frame: Any, coherent: bool, aperture: float, end: float) -> Summed:
        survey = xr.DataArray(0.0).expand_dims(shot=range(len(frame.sources)), time=[end])
        return Summed.sample(survey, frame, "coherent" if coherent else "incoherent", aperture)
