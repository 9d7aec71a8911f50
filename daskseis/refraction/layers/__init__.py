"""Layered interpretation: travel-time branches, layer thicknesses and the delay-time section."""
