"""Zarr and NetCDF stores: their layout, their locks, and how they are filled and replaced."""
