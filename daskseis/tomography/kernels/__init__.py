"""What only `daskseis.tomography` computes on bare arrays: no xarray, no Dask."""
