"""The burden test, SKAT and SKAT-O for a block of traits, from one pass over a set's entries.

Each trait has a lane (see compiled/lanes.py), and a person who lacks it is a zero there. A block does only
what is plain: whatever needs a calibration or a special case, it leaves to be tested one trait at a time.
"""
