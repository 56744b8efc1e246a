"""Compiled per-row likelihoods. They know counts and linear predictors, not formulas or coefficients."""
