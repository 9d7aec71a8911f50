"""Rays to a vertical dyke, a virtual shot and the stacked section."""

import matplotlib.pyplot as plt

import daskseis as ds


def draw(data):
    survey = ds.open_survey(data / "walkaway-dyke" / "walkaway.sgy").compute()
    rays = ds.stationary_phase(survey.receiver_z[0].values, reflector=(300, 0), dip=90, source_x=(-1500, -20))
    virtual = ds.virtual_sources(survey, max_lag=0.3, gate="direct", taper_fraction=0.1, deeper_only=True)
    section = virtual.seis.cmp_gathers(bin_size=9).seis.nmo(6000).seis.stack()

    figure, axes = plt.subplots(1, 3, figsize=(14, 4.5), layout="constrained")
    ds.plot.stationary_rays(rays, axes[0]).set_title("rays to the near face")
    ds.plot.gather(virtual.sel(shot=20), ax=axes[1]).set_title("a virtual shot")
    ds.plot.section(section.sel(time=slice(0.04, None)), ax=axes[2]).set(
        title="the stack", xlabel="distance down the hole (m)"
    )
    return figure
