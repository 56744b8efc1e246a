"""Sizes past which a request is refused before any memory is taken."""

MAX_COUNT = 10**9
MAX_RESPONSES = 32
MAX_PREDICTORS = 256
MAX_COEFFICIENTS = 5_000
MAX_GRID_CELLS = 200_000_000
