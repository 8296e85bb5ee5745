"""Fitting rows that stay in a Dask collection."""
