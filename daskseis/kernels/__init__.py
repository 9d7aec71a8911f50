"""NumPy and Numba on bare arrays: no xarray, no Dask."""
