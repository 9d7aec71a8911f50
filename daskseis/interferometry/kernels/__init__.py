"""What only `daskseis.interferometry` computes on bare arrays: no xarray, no Dask."""
