"""The algebra of mixed models, whose covariance is Sigma = diag(d) + tau K.

docs/relatives.md gives the method.
"""
