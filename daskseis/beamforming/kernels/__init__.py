"""What only `daskseis.beamforming` computes on bare arrays: no xarray, no Dask."""
