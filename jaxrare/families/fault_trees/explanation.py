"""Adding to the answer about a fault tree why it fails. Finding that gives a second value, which checks a sample."""

import math
from typing import NamedTuple

from jaxrare.families.fault_trees.questions import asked_of
from jaxrare.families.fault_trees.solvers.causes import Causes, causes_of
from jaxrare.families.fault_trees.structure import translation_of
from jaxrare.families.markov.models.origin import MarkovModel
from jaxrare.families.markov.questions.measures import Query
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError
from jaxrare.runtime.progress import announce

# In rough nanoseconds.
_WORK = 1.2e10


class Explanation(NamedTuple):
    causes: Causes | None = None
    warnings: tuple[str, ...] = ()


def explanation(model: MarkovModel, query: Query, max_states: int, budget: Budget) -> Explanation:
    translation = translation_of(model)
    asked = asked_of(translation, query.single) if translation else None
    if translation is None or asked is None or asked.is_mean_time or not max_states:
        return Explanation()
    if asked.time == math.inf and asked.first_failure:
        return Explanation()
    announce("finding the likeliest ways to fail")
    try:
        causes = causes_of(translation.tree, asked, max_states, Budget(min(budget.work, _WORK), budget.deadline))
    except LimitError as error:
        return Explanation(None, (f"The ways to fail and the importances were not found. {error}",))
    return Explanation(causes)
