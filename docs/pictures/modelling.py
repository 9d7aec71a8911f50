"""Three models above their records."""

import matplotlib.pyplot as plt

import daskseis as ds
from daskseis import modelling


def draw(data):
    line = modelling.acquisition(source_x=600, receiver_x=range(0, 1200, 4), dt=0.001, duration=0.4)
    host = modelling.uniform(4500, x=range(0, 1201, 6), z=range(0, 601, 6))
    ore = modelling.add_lens(host, x=750, z=300, length=200, thickness=50, dip=30, velocity=6500)

    hole = modelling.acquisition(
        source_x=-500, receiver_x=0, receiver_z=range(6, 900, 6), dt=0.001, duration=0.4
    )
    rock = modelling.uniform(6000, x=range(-600, 601, 6), z=range(0, 901, 6))
    rock = modelling.add_von_karman(rock, deviation=200, correlation_length=(150, 30), two_valued=True)
    dyke = modelling.add_dyke(rock, x=(300, 450), corrugation=(20, 300), velocity=4500)

    spread = modelling.acquisition(source_x=10, receiver_x=range(15, 300, 3), dt=0.002, duration=0.8)
    grid = {"x": range(0, 301, 2), "z": range(0, 121, 2)}
    soil = modelling.layers([900, 2000], shear_velocity=[480, 1100], thickness=20, **grid)

    cases = {
        "a lens, acoustic": (ore, modelling.acoustic(line, ore, wavelet=50)),
        "a dyke beside a borehole, acoustic": (dyke, modelling.acoustic(hole, dyke, wavelet=50)),
        "soil over rock, elastic": (soil, modelling.elastic(spread, soil, wavelet=16)),
    }
    figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained", height_ratios=(2, 3))
    for (above, below), (title, (model, record)) in zip(axes.T, cases.items(), strict=True):
        ds.plot.earth_model(model, record, above).set_title(title)
        ds.plot.gather(record, ax=below, clip=95, colorbar=False).set_title("")
    return figure
