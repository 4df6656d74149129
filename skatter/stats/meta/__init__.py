"""Pooling the scores of several studies, and testing them."""
