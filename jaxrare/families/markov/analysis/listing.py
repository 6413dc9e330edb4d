"""From any Markov chain to one whose states are listed."""

import math
from functools import partial

import numpy as np

from jaxrare.families.markov.analysis.arrays import fits_arrays, is_wide
from jaxrare.families.markov.analysis.exploration import WORK_OF_A_TRANSITION, enumerate_chain
from jaxrare.families.markov.models.chain import Chain, Reach, window_of
from jaxrare.families.markov.models.origin import is_bounded
from jaxrare.families.markov.models.rules import Rules, variables_of
from jaxrare.families.markov.questions.events import with_conditions
from jaxrare.runtime.budget import SIDE_WORK, Budget
from jaxrare.runtime.errors import LimitError, whole_number
from jaxrare.runtime.startup import prepare_jax

DEFAULT_MAX_STATES = 2_000_000
# About half a minute's work.
ENUMERATION_WORK = 2.5e10
# An estimated size counts only if it is this many times too large.
_PLAINLY, _QUICKLY_LISTED, _QUICK_WORK = 2, 100_000, 2e8
_VAST = 10**12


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


def _most_states(rules: Rules) -> int:
    return math.prod(variable.high - variable.low + 1 for variable in variables_of(rules).values())


def refuse_if_plainly_too_large(rules: Rules, reach: Reach | None, max_states: int, work: float) -> None:
    """Raises the LimitError that listing would end in, if a few walkers can tell that it would."""
    bound = _most_states(rules)
    if min(bound, max_states) <= _QUICKLY_LISTED or not fits_arrays(rules) or (reach and window_of(reach)[0] > 1):
        return
    prepare_jax()
    from jaxrare.families.markov.analysis.walkers import Walkers, size_of

    # The same walkers whatever the seed, so that the same models are listed.
    walkers = Walkers(rules, with_conditions(rules, reach or Reach((), ())), np.random.default_rng(0))
    size = size_of(walkers, _PLAINLY * max_states)
    if size.states >= _PLAINLY * max_states:
        raise LimitError(f"The model has more than {max_states:,} states (--max-states).")
    # The estimate is mostly far too low, and a listing that takes half of the work leaves too much to solve.
    Budget(work / 2).spend(size.states * size.transitions * WORK_OF_A_TRANSITION, "Listing the model's states")


class Doubting(Budget):
    """One for listing. Once that is no longer quick, it asks whether the model is plainly too large."""

    def __init__(self, budget: Budget, rules: Rules, reach: Reach | None, max_states: int) -> None:
        super().__init__(budget.work, budget.deadline)
        self._doubt = [partial(refuse_if_plainly_too_large, rules, reach, max_states, budget.work)]
        self._patient_until = budget.work - _QUICK_WORK
        # Even starting to list a wide model takes a second, so one with vast ranges is doubted first.
        if is_wide(rules) and _most_states(rules) > _VAST:
            self._doubt.pop()()

    def spend(self, work: float, on: str = "Listing the model's states") -> None:
        super().spend(work, on)
        if self._doubt and self.work < self._patient_until:
            self._doubt.pop()()


def listing_work(model: Chain | Rules) -> float:
    """What an estimate may spend on trying. A model that is unbounded is most likely endless."""
    return SIDE_WORK if is_bounded(model) else SIDE_WORK / 10
