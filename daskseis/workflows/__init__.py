"""Whole flows, made of the methods."""
