"""Scheduling, fitting and loading the null models."""
