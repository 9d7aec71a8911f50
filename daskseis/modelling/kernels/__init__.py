"""What only `daskseis.modelling` computes on bare arrays: no xarray, no Dask."""
