"""The choices that make a family, and their assembly into predictors and parts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from countreg._errors import ModelError
from countreg._limits import MAX_PREDICTORS, require_few_responses
from countreg.families import excess
from countreg.families.component import Component
from countreg.families.copulas import COPULAS, copula
from countreg.families.factors import FACTORS
from countreg.families.joints import Coupled, Joint, Shock
from countreg.families.margins import MARGINS, Margin
from countreg.families.parameters import LOG_LIMITS, Predictor

Zeros = Literal["none", "inside", "separate"]

JOINTS = ("shock", *FACTORS, *COPULAS)
DIAGONALS = ("discrete", "poisson", "geometric")
MAX_SEPARATE_ZEROS = 12  # a row of zeros is a sum over all their subsets
_RESERVED_NAMES = ("shared", "dependence", "dispersion", "inflation", "diagonal")


@dataclass(frozen=True)
class Specification:
    """A family, in plain values.

    Attributes
    ----------
    responses : tuple of str
    margins : tuple of str
        Keys of ``MARGINS``, one per response.
    zeros : tuple of str
        Each response's own zero inflation: ``"inside"`` its margin, ``"separate"`` after the joint, or ``"none"``.
    joint : str or None
    shock_margin : str
    correlation : str
        The structure of a Gaussian copula.
    common_dispersion : bool
    points : tuple of cells
    diagonal : str or None
    jmax : int
    overall : bool
        Whether a response's predictor is the log of its mean under the whole mixture.
    notation : mapping
        A paper's names for the natural parameters, where they differ from ours.
    """

    responses: tuple[str, ...]
    margins: tuple[str, ...]
    zeros: tuple[Zeros, ...]
    joint: str | None = None
    shock_margin: str = "poisson"
    correlation: str = "exchangeable"
    common_dispersion: bool = False
    points: tuple[excess.Cell, ...] = ()
    diagonal: str | None = None
    jmax: int = 0
    overall: bool = False
    notation: Mapping[str, str] = field(default_factory=dict, compare=False)


def dispersion_part(position: int) -> str:
    """The key of a response's dispersion matrix; the shock's comes after the responses'."""
    return f"dispersion[{position}]"


def zero_part(position: int) -> str:
    return f"inflation[{position}]"


def assemble(spec: Specification) -> tuple[list[Predictor], Joint, excess.Excess]:
    """The predictors, in the order of the rows of ``eta``, and the parts that read them."""
    _refuse_meaningless(spec)
    size = len(spec.responses)
    margins = [MARGINS[name] for name in spec.margins]
    predictors = [
        Predictor(name, "mean", f"mean[{j}]", _location_link(spec, margins[j]), LOG_LIMITS, exposed=True)
        for j, name in enumerate(spec.responses)
    ]
    predictors += _dependence_predictors(spec)
    dependence_size = len(predictors) - size

    def add(predictor: Predictor) -> int:
        predictors.append(predictor)
        return len(predictors) - 1

    labels = list(spec.responses)
    if spec.joint == "shock":
        margins.append(MARGINS[spec.shock_margin])
        labels.append("shock")
    dispersions = []
    for j, margin in enumerate(margins):
        if margin.dispersion_link is None:
            dispersions.append(-1)
            continue
        name, part = (
            ("dispersion", "dispersion") if spec.common_dispersion else (f"dispersion[{labels[j]}]", dispersion_part(j))
        )
        link, limits = margin.dispersion_link, margin.dispersion_limits
        dispersions.append(add(Predictor(name, "dispersion", part, link, limits, margin.poisson_at)))
    components = []
    for j, kind in enumerate(spec.zeros):
        zero = -1 if kind == "none" else add(excess.inflation_predictor(f"inflation[{labels[j]}]", zero_part(j)))
        components.append(Component(margins[j], j, dispersions[j], zero, kind == "separate"))

    joint: Joint
    if spec.joint is None:
        joint = Joint(components, size)
    elif spec.joint == "shock":
        joint = Shock(components, Component(margins[size], size, dispersions[size]))
    elif spec.joint in FACTORS:
        joint = FACTORS[spec.joint](components, size)
    else:
        joint = Coupled(components, size, copula(spec.joint, size, spec.correlation), dependence_size)
    mixture = _excess(spec, len(predictors))
    predictors += mixture.predictors
    return predictors, joint, mixture


def _location_link(spec: Specification, margin: Margin) -> str:
    if spec.overall:
        return "log overall mean"
    if not margin.location_is_mean:
        return "log λ"
    return "log own rate" if spec.joint == "shock" else "log mean"


def _dependence_predictors(spec: Specification) -> list[Predictor]:
    if spec.joint is None:
        return []
    if spec.joint == "shock":
        return [Shock.predictor]
    if spec.joint in FACTORS:
        return [FACTORS[spec.joint].predictor]
    chosen = copula(spec.joint, len(spec.responses), spec.correlation)
    return [
        Predictor(name, "dependence", "dependence", chosen.link, chosen.limits, chosen.independence)
        for name in chosen.labels(spec.responses)
    ]


def _excess(spec: Specification, slot: int) -> excess.Excess:
    size = len(spec.responses)
    if spec.diagonal == "discrete":
        return excess.DiscreteDiagonal(slot, size, spec.jmax)
    if spec.diagonal == "poisson":
        return excess.PoissonDiagonal(slot, size)
    if spec.diagonal == "geometric":
        return excess.GeometricDiagonal(slot, size)
    return excess.Points(slot, spec.points) if spec.points else excess.Excess(slot, size)


def _refuse_meaningless(spec: Specification) -> None:
    size = len(spec.responses)
    require_few_responses(size)
    margins = {*spec.margins, *([spec.shock_margin] if spec.joint == "shock" else [])}
    taken = (*_RESERVED_NAMES, "shock") if spec.joint == "shock" else _RESERVED_NAMES
    reserved = ", ".join(repr(name) for name in spec.responses if name in taken)
    refusals = [
        (
            len(spec.points) + spec.jmax > MAX_PREDICTORS - 4 * size - 16,
            f"At most {MAX_PREDICTORS - 4 * size - 16} cells can be inflated; give fewer points or a smaller jmax.",
        ),
        (
            reserved,
            f"A response cannot be called {reserved}: that names a part of the model. Rename the column.",
        ),
        (size == 1 and spec.joint, f"joint={spec.joint!r} has no meaning for one response."),
        (size > 2 and spec.joint in FACTORS, f"joint={spec.joint!r} ties two responses, not {size}."),
        (size == 1 and spec.diagonal, "excess='diagonal' has no meaning for one response."),
        (
            size == 1 and spec.zeros[0] != "none" and (0,) in spec.points,
            "A zero-inflated margin and an excess at zero are the same thing for one response; keep one of them.",
        ),
        (
            spec.zeros.count("separate") > MAX_SEPARATE_ZEROS,
            f"excess='separate' takes at most {MAX_SEPARATE_ZEROS} inflated responses; use 'zip' or 'zinb' margins.",
        ),
        (
            spec.common_dispersion and len(margins - {"poisson"}) > 1,
            f"common_dispersion has no meaning across the margins {sorted(margins - {'poisson'})}.",
        ),
        (
            spec.overall and spec.joint == "shock",
            "mean='overall' has no meaning with joint='shock', whose predictors are the responses' own rates.",
        ),
        (
            spec.overall and not all(MARGINS[name].location_is_mean for name in margins),
            "mean='overall' has no meaning with a 'cmp' margin, whose predictor is not its mean.",
        ),
    ]
    for refused, reason in refusals:
        if refused:
            raise ModelError(reason)
