"""From any Markov chain to one whose states are listed."""

import math

from jaxrare.models.chains.chain import Chain, Reach, window_of
from jaxrare.models.rules.events import with_conditions
from jaxrare.models.rules.exploration import enumerate_chain
from jaxrare.models.rules.rules import Rules, is_bounded
from jaxrare.runtime.budget import SIDE_WORK, Budget
from jaxrare.runtime.errors import LimitError, whole_number

DEFAULT_MAX_STATES = 2_000_000
# About half a minute's work.
ENUMERATION_WORK = 2.5e10


def listed(model: Chain | Rules, reach: Reach | None, max_states: int, budget: Budget) -> Chain:
    max_states = whole_number("max_states", max_states, 0)
    if isinstance(model, Chain):
        if model.states > max_states:
            raise LimitError(f"The model has {model.states:,} states, more than {max_states:,} (--max-states).")
        return model
    reach = reach and with_conditions(model, reach)
    first, last = (0, None) if reach is None else window_of(reach)
    ends = None if reach is None or first > 1 else reach.target | reach.avoid
    return enumerate_chain(model, ends, math.inf if last is None else last, max_states, budget)


def listing_work(model: Chain | Rules) -> float:
    """What an estimate may spend on trying. A model that is unbounded is most likely endless."""
    return SIDE_WORK if isinstance(model, Chain) or is_bounded(model) else SIDE_WORK / 10
