"""The results of a fit."""

from __future__ import annotations

from countreg.results.inferring import InferringResults
from countreg.results.plotting import PlottingResults
from countreg.results.saving import SavingResults


class CountResults(InferringResults, PlottingResults, SavingResults):
    """The results of a fit, which ``fit`` returns.

    Attributes
    ----------
    model : CountModel
    converged : bool
    nobs : int
        The number of rows, or the sum of ``freq_weights``.
    df_model, df_resid : float
        The parameters other than intercepts; ``nobs`` less all the parameters.
    cov_type : str
    mle_retvals : dict
        ``llf_trace`` is the log-likelihood at the start and after each iteration. ``iterations`` counts the chosen
        method's, and ``finishing_iterations`` the Newton steps that followed another method's.
    """
