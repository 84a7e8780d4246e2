"""Stores on disk and in object stores: the only Zarr code."""
