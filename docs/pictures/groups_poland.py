"""A recorded vibroseis shot as single sensors, standard groups and adaptive groups."""

import daskseis as ds


def draw(data):
    shot = ds.open_survey(data / "poland-shot" / "ffid_231_derived.sgy").compute()
    records = {
        "single sensors": shot,
        "standard": ds.group_form(shot, elements=4, method="standard"),
        "mvdr": ds.group_form(shot, elements=4, method="mvdr", min_velocity=2000),
    }
    return ds.plot.group_comparison(records, interval=50)
