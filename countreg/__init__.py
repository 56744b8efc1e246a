"""Regression on several counts at once."""
