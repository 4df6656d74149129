"""Null models, summaries, tails and tests. Arrays in, numbers out: no files, no Dask."""
