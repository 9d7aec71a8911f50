"""What only `daskseis.conditioning` computes on bare arrays: no xarray, no Dask."""
