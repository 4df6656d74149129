"""Checks of each sample."""
