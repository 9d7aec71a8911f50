"""What only `daskseis.finding` computes on bare arrays: no xarray, no Dask."""
