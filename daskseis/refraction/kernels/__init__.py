"""What only `daskseis.refraction` computes on bare arrays: no xarray, no Dask."""
