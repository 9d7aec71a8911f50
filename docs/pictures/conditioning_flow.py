"""The Polish vibroseis record, before and after the usual filters."""

import daskseis as ds


def draw(data):
    raw = ds.agc(ds.open_survey(data / "poland-shot" / "ffid_231_derived.sgy").compute(), 0.5)
    clean = ds.fx_decon(ds.fk_filter(ds.bandpass(raw, (10, 18, 70, 90)), min_velocity=1500))
    return ds.plot.before_after(raw, clean)
