"""Margins, joints and excess: their parameters, links, limits, moments and samplers."""
