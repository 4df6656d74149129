"""A scan's work on one set, as a worker does it."""
