"""What only `daskseis.io` computes on bare arrays: no xarray, no Dask."""
