"""The mean dispersion image of ten hammer blows."""

import daskseis as ds


def draw(data):
    survey = ds.open_survey(sorted((data / "surface-waves").glob("[13]?.dat")))
    image = ds.plane_wave_power(survey, velocity=range(100, 451, 2), frequency=range(8, 51), measure="phase")
    return ds.plot.plane_wave_power(image.mean("shot", keep_attrs=True))
