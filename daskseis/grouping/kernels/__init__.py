"""What only `daskseis.grouping` computes on bare arrays: no xarray, no Dask."""
