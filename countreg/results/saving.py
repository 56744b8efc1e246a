"""Saving a fit, as methods of the results."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from countreg._errors import ModelError
from countreg.estimation.optimum import Optimum
from countreg.results.document import write_document
from countreg.results.estimate import Estimate
from countreg.results.files import File, write_json
from countreg.results.predicting import PredictingResults

if TYPE_CHECKING:
    from countreg.models.base import CountModel


class SavingResults(PredictingResults):
    """Keeping a fit without its rows."""

    def __init__(self, model: CountModel, estimate: Estimate, optimum: Optimum | None = None) -> None:
        # The last digit of a sum depends on the order in memory, so a fit takes the order that its loaded copy has.
        covariance = replace(estimate.covariance, root=np.ascontiguousarray(estimate.covariance.root))
        super().__init__(model, replace(estimate, covariance=covariance), optimum)

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the fit to a JSON file that `countreg.load` reads. It holds none of the rows.

        Parameters
        ----------
        fname : str, path or open file
            An existing file is replaced only once the new one is complete.
        remove_data : bool
            Whether to call `remove_data` too, as statsmodels does. The file is the same either way.
        """
        write_json(write_document(self), fname)
        if remove_data:
            self.remove_data()

    @classmethod
    def load(cls, fname: Any) -> NoReturn:
        """Not available: statsmodels' method reads a pickle. Use `countreg.load`."""
        raise ModelError(f"Use countreg.load({fname!r}) to read a saved fit.")

    def remove_data(self) -> None:
        """Forget the rows and all that has a value per row, which leaves what a saved fit has.

        The model that was fitted, and its other results, keep theirs: ``self.model`` becomes a copy without them.
        """
        natural = self._natural
        for name in list(vars(self)):
            if name == "_cache" or isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)
        self._natural, self._kept_optimum = natural, None
        self.model = copy.copy(self.model)
        self.model._rows = None
