"""Tails under the carriers' true law, by importance sampling. docs/methods.md gives the method."""
