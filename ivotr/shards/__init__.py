"""Analyse a Dask frame from sums over its partitions."""
