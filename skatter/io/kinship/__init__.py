"""Kinships from the files of other tools, and from pedigrees."""
