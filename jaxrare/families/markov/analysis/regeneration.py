"""Finding a state that paths keep returning to, by a short simulation on the host."""

import math
from collections.abc import Callable

import numpy as np

from jaxrare.families.markov.analysis.exploration import Successors
from jaxrare.families.markov.expressions.expression import Expr
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.families.markov.models.chain import Chain, exit_rates
from jaxrare.families.markov.models.rules import Rules
from jaxrare.runtime.peers import passed

_PATHS, _FIRST_STEPS, _MOST_STEPS = 32, 256, 2**14
_RETURNS = 4


class Walker:
    """States are rows: the variables' values, or a chain's number. A path in `ends` stays there."""

    def __init__(self, model: Chain | Rules, ends: Expr | np.ndarray | None, key_data: np.ndarray) -> None:
        self._random = np.random.default_rng(key_data)
        self._offers: Callable[[np.ndarray], tuple[np.ndarray, ...]]
        if isinstance(model, Chain):
            self.start = self._random.choice(model.states, (_PATHS, 1), p=model.start)
            self._has_one_start = model.start.max() == 1
            mask = np.zeros(model.states, bool) if ends is None else model.mask(ends)
            self.ended, self._offers = lambda states: mask[states[:, 0]], lambda states: _rows(model, states[:, 0])
        else:
            self._has_one_start = True
            self._offers = successors = Successors(model)
            self.start = np.repeat(successors.initial, _PATHS, axis=0)
            self.ended = lambda states: (
                evaluate(ends, successors.columns(states), len(states))
                if isinstance(ends, Expr)
                else np.zeros(len(states), bool)
            )

    def walk(self, states: np.ndarray, steps: int) -> np.ndarray:
        """The states after each step."""
        tape = np.empty((steps, *states.shape), states.dtype)
        for time in range(steps):
            source, after, probability = self._offers(states)
            # Each path takes the transition whose exponential clock rings first.
            order = np.lexsort((np.log(self._random.exponential(size=len(source))) - np.log(probability), source))
            first = order[np.searchsorted(source[order], np.arange(len(states)))]
            tape[time] = states = np.where(self.ended(states)[:, None], states, after[first])
        return tape

    def always_starts_in(self, state: np.ndarray) -> bool:
        return bool(self._has_one_start and np.all(self.start == state))

    def is_absorbing(self, state: np.ndarray) -> bool:
        return bool(np.all(self._offers(state[None])[1] == state))


def _rows(chain: Chain, states: np.ndarray) -> tuple[np.ndarray, ...]:
    matrix = chain.matrix
    counts = matrix.indptr[states + 1] - matrix.indptr[states]
    entries = np.repeat(matrix.indptr[states + 1] - np.cumsum(counts), counts) + np.arange(counts.sum())
    return np.repeat(np.arange(len(states)), counts), matrix.indices[entries, None], matrix.data[entries]


def regeneration_state(walker: Walker, deadline: float = math.inf, patient: bool = True) -> np.ndarray | None:
    """One that every path still under way keeps visiting: the start if that is nearly as good as any.

    None if there is none, or if most paths have ended, or at the deadline. A search that is not `patient` also ends
    once returns are so seldom that the longest walks would not show them.
    """
    states, steps = walker.start, _FIRST_STEPS
    while steps <= _MOST_STEPS:
        pieces = [states[None]]
        for _ in range(steps // _FIRST_STEPS):
            if steps > _FIRST_STEPS and passed(deadline):
                return None
            pieces.append(walker.walk(pieces[-1][-1], _FIRST_STEPS))
        tape = np.concatenate(pieces[1:])
        states, steps = tape[-1], 2 * steps
        going = ~walker.ended(states)
        if going.mean() <= 0.5:
            return None
        late = np.ascontiguousarray(tape[len(tape) // 2 :, going])
        keys = late.view(f"V{late.itemsize * late.shape[2]}").ravel()
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        best = late.reshape(-1, late.shape[2])[first[np.argmax(counts)]]
        for state in (walker.start[0], best):
            visits = np.all(late == state, axis=2).sum(axis=0)
            if visits.min() >= _RETURNS and 4 * visits.sum() >= counts.max():
                return None if walker.is_absorbing(state) else state
        is_hopeless = counts.max() * _MOST_STEPS / len(tape) < 2 * _RETURNS * _PATHS
        if walker.is_absorbing(best) or (is_hopeless and not patient):
            return None
    return None


def jumps_within(chain: Chain, ends: np.ndarray, horizon: float) -> float:
    """Roughly how many jumps a CTMC makes in that time, if it does not end."""
    rates = exit_rates(chain)
    assert rates is not None
    walker = Walker(chain, ends | (rates == 0), np.zeros(2, int))
    states = walker.walk(walker.start, 4 * _FIRST_STEPS)[-2 * _FIRST_STEPS :]
    going = states[:, ~walker.ended(states[-1])]
    return horizon / float(np.mean(1 / rates[going])) if going.size else 0.0
