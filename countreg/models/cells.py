"""A model without covariates as a table of cells, for the estimators that are defined on nothing more."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from countreg._errors import ModelError
from countreg.models.choices import tally_cells
from countreg.models.likelihood import LikelihoodBase
from countreg.results.remarks import listed


def cell_table(model: LikelihoodBase, estimator: str) -> tuple[np.ndarray, np.ndarray]:
    """The cells that occur, of shape (cells, responses), and how often. The model's parameters are all intercepts."""
    sample, layout = model._sample, model._layout
    rows = sample.rows
    obstacles = []
    for block in layout.blocks:
        matrix = rows.matrices[block.uses[0].part]
        ones = np.zeros(matrix.shape[1], dtype=bool) if sparse.issparse(matrix) else (matrix == 1).all(axis=0)
        names = np.array(layout.names[block.span])
        obstacles += names[~ones | (block.name == "shared")].tolist()
        if not block.columns and block.name != "shared":
            obstacles.append(f"no intercept for {block.name}")
    given = {"weights": sample.weights, "an exposure": rows.log_exposure, "an offset": rows.offsets or None}
    obstacles += [name for name, values in given.items() if values is not None]
    if obstacles:
        raise ModelError(
            f"{estimator} needs a model with one intercept per predictor and nothing else but freq_weights, and this "
            f"one has {listed(obstacles)}. Remove that, or use maximum likelihood with fit()."
        )
    totals = tally_cells(rows.counts, rows.weights)
    cells = sorted(totals)
    return np.array(cells, dtype=np.int64), np.array([totals[cell] for cell in cells]).astype(np.int64)
