"""Genotype files into a store."""
