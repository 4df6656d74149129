"""The back end for a block of traits, which makes all their summaries in one pass over a set's entries.

Each trait has a lane (see compiled/lanes.py), and a person who lacks it is a zero there.
"""
