"""Covariances, intervals, tests, the bootstrap and model comparison."""
