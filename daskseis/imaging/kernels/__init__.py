"""What only `daskseis.imaging` computes on bare arrays: no xarray, no Dask."""
