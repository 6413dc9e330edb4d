"""Adding to the answer about a fault tree why it fails. Finding that gives a second value, which checks a sample."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from jaxrare.families.fault_trees.questions import asked_of
from jaxrare.families.fault_trees.solvers.causes import Causes, causes_of
from jaxrare.families.fault_trees.translation import translation_of
from jaxrare.families.markov.questions.measures import Query
from jaxrare.numerics.logs import LN10, exp, scientific
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError
from jaxrare.runtime.progress import announce
from jaxrare.trust.checks import OK, SUSPECT

if TYPE_CHECKING:
    from jaxrare.api.estimate_result import Estimate

_CHECK = "failure sequences"
# In rough nanoseconds.
_WORK = 1.2e10
# The two values may differ by this many half-widths of the estimate, and standard errors of the other.
_WIDTHS, _ERRORS = 2.5, 6


class Explanation(NamedTuple):
    causes: Causes | None = None
    warnings: tuple[str, ...] = ()


def explanation(model: object, query: Query, max_states: int, deadline: float = math.inf) -> Explanation:
    translation = translation_of(model)
    asked = asked_of(translation, query.single) if translation else None
    if translation is None or asked is None or asked.is_mean_time or not max_states:
        return Explanation()
    if asked.time == math.inf and asked.first_failure:
        return Explanation()
    announce("finding the likeliest ways to fail")
    try:
        causes = causes_of(translation.tree, asked, max_states, Budget(_WORK, deadline))
    except LimitError as error:
        return Explanation(None, (f"The ways to fail and the importances were not found. {error}",))
    return Explanation(causes)


def explained(result: "Estimate", found: Explanation) -> "Estimate":
    causes = found.causes
    result = replace(result, causes=causes, warnings=[*result.warnings, *found.warnings])
    if causes is None or not result.hits:
        return result
    result = replace(result, checks=result.checks.and_ran(_CHECK))
    ratio = exp((causes.log10_value - result.log10_estimate) * LN10)
    if abs(ratio - 1) <= _WIDTHS * result.rel_error + _ERRORS * causes.error * ratio + 1e-6:
        return result
    warning = (
        f"Following the tree's failure sequences gives {scientific(causes.log10_value * LN10, 4)}, with a relative "
        f"error of {causes.error:.1g}, which disagrees with this estimate. Try another method or seed."
    )
    verdict = SUSPECT if result.verdict == OK else result.verdict
    return replace(result, warnings=[*result.warnings, warning], verdict=verdict, holds=None)
