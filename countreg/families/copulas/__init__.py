"""The copulas, and the choice of one by name."""

from countreg._errors import ModelError
from countreg._kernels.joints.gaussian_unstructured import MAX_RESPONSES as MAX_UNSTRUCTURED
from countreg.families.copulas.archimedean import Clayton, Frank, Gumbel
from countreg.families.copulas.base import Copula
from countreg.families.copulas.gaussian import Autoregressive, Exchangeable, Unstructured

__all__ = ["COPULAS", "Copula", "copula"]

_ARCHIMEDEAN: dict[str, type[Copula]] = {"frank": Frank, "clayton": Clayton, "gumbel": Gumbel}
_CORRELATIONS: dict[str, type[Copula]] = {
    "exchangeable": Exchangeable,
    "ar1": Autoregressive,
    "unstructured": Unstructured,
}
COPULAS = ("gaussian", *_ARCHIMEDEAN)


def copula(name: str, responses: int, correlation: str) -> Copula:
    """The copula of that name. `correlation` matters to the Gaussian one with three or more responses."""
    if name not in COPULAS:
        raise ModelError(f"Unknown copula {name!r}. Choose one of {', '.join(map(repr, COPULAS))}.")
    if correlation not in list(_CORRELATIONS):
        raise ModelError(f"Unknown correlation {correlation!r}. Choose one of {', '.join(map(repr, _CORRELATIONS))}.")
    if responses < 2:
        raise ModelError(f"The {name} copula needs at least two responses.")
    if responses == 2:
        return _ARCHIMEDEAN.get(name, Unstructured)(responses)
    if name != "gaussian":
        raise ModelError(f"The {name} copula takes two responses, not {responses}. Use the gaussian copula for more.")
    if correlation == "unstructured" and responses > MAX_UNSTRUCTURED:
        raise ModelError(
            f"An unstructured correlation takes at most {MAX_UNSTRUCTURED} responses, not {responses}. "
            "Use correlation='exchangeable' or 'ar1'."
        )
    return _CORRELATIONS[correlation](responses)
