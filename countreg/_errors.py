"""The package's own errors and warnings."""


class DataError(ValueError):
    """The data cannot be used as given. The message names the column, the row and the remedy."""


class FormulaError(ValueError):
    """A formula cannot be read or evaluated."""


class ModelError(ValueError):
    """The model, as specified, has no meaning or cannot do what was asked."""


class DataWarning(UserWarning):
    """The data was used, but something in it deserves a look."""


class FitWarning(UserWarning):
    """The fit ended, but a part of it cannot be read in the usual way."""
