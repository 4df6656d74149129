"""Simulated cohorts for the benchmarks. The same arguments always give the same files."""
