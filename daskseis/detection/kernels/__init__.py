"""What only `daskseis.detection` computes on bare arrays: no xarray, no Dask."""
