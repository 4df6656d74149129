"""Genotype readers. Each is one class, listed in `registry`."""
