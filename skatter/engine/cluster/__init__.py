"""Dask: starting or joining a cluster, and seeing tasks through its faults."""
