"""Solve all the models together, from sums over the rows: in memory, or on a Dask frame."""
