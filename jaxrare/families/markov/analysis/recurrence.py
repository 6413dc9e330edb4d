"""Finding a state, or else a set, that paths keep returning to."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.analysis.distance import alternatives_of, progress_distance
from jaxrare.families.markov.analysis.exploration import Successors
from jaxrare.families.markov.analysis.lookahead import MOST_DISJUNCTS
from jaxrare.families.markov.analysis.walkers import Walkers
from jaxrare.families.markov.expressions.expression import BOOL, Expr, all_of, constant
from jaxrare.families.markov.expressions.program import Program, compile_program, evaluate
from jaxrare.families.markov.models.chain import Chain, exit_rates
from jaxrare.families.markov.models.rules import Rules, started_in, variables_of
from jaxrare.families.markov.models.transitions import exit_rate
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.peers import passed

# Finding a state that paths keep returning to, by a short simulation on the host.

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


# A set that paths keep returning to, for a model in which no single state recurs often.
#
# The long-run share of a rare set is the rate at which the chain leaves this set, times the mean time that it then
# spends in the rare one before it returns (Bisewski, Crommelin and Mandjes, 2019). That needs states drawn from the
# long-run law, so the chain must forget its start, and that is checked.

_GROUP, _SCATTERING_STEPS, _SNAPSHOTS = 256, 256, 24
# In standard errors.
_AGREEMENT = 4.5
# A variable's usual values are all but this share at either end.
_UNUSUAL = 0.005
_TASK = "Waiting for the chain to forget its start"


class Recurrent(NamedTuple):
    """`rules` start in a usual state. The `rare` set is the one that was asked about, unless that `is_usual`.

    `states` has a column for each of many draws from the long-run law. Walkers from far apart agreed after `mixing`.
    """

    rules: Rules
    rare: Expr
    is_usual: bool
    home: Expr
    states: np.ndarray
    mixing: float


class Exits:
    """The states from which the chain leaves the set."""

    def __init__(self, recurrent: Recurrent) -> None:
        self.recurrent, self._successors, rules = recurrent, Successors(recurrent.rules), recurrent.rules
        rate = exit_rate(rules) if rules.type == "ctmc" else constant(1.0)
        self._home, self._rate = (compile_program([each]) for each in (recurrent.home, rate))

    def draw(self, states: np.ndarray, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Some of the `states`, which follow the long-run law, by their rate of leaving the set; and their weights.

        The mean weight, times the chance that a path's first step leaves, is the chain's long-run rate of leaving.
        """
        at_home = states.T[self._values(self._home, states.T)]
        source, after, probability = self._successors(at_home)
        chance = np.bincount(source, probability * ~self._values(self._home, after), len(at_home))
        flux = self._values(self._rate, at_home) * chance / states.shape[1]
        if not flux.any():
            return states[:, np.zeros(count, int)], np.zeros(count)
        picked = random.choice(len(flux), count, p=flux / flux.sum())
        return at_home[picked].T, flux.sum() / chance[picked]

    def _values(self, formula: tuple[Program, np.ndarray], states: np.ndarray) -> np.ndarray:
        return formula[0].column(formula[1], self._successors.columns(states), len(states))


class Mixed(NamedTuple):
    """As in `Recurrent`."""

    states: np.ndarray
    mixing: float

    def share(self, rules: Rules, condition: Expr) -> float:
        columns = dict(zip(variables_of(rules), self.states, strict=True))
        return float(evaluate(condition, columns, self.states.shape[1]).mean())


def mixed_states(rules: Rules, key_data: np.ndarray, budget: Budget) -> Mixed:
    """Raises LimitError if the chain does not mix within the budget."""
    walkers = Walkers(rules, None, np.random.default_rng(key_data))
    states, mixing = _mixed(walkers, budget)
    snapshots = [states := _later(walkers, states, mixing / 2 / _SNAPSHOTS, budget) for _ in range(_SNAPSHOTS)]
    return Mixed(np.hstack(snapshots), mixing)


def recurrent_set(rules: Rules, asked: Expr, mixed: Mixed) -> Recurrent:
    states, mixing = mixed

    def holds(condition: Expr) -> np.ndarray:
        return evaluate(condition, dict(zip(variables_of(rules), states, strict=True)), states.shape[1])

    is_usual = mixed.share(rules, asked) > 0.5
    rare = ~asked if is_usual else asked
    distance = reduce(operator.add, (progress_distance(rules, each) for each in alternatives_of(rare, MOST_DISJUNCTS)))
    home = ~rare & (distance >= constant(float(np.median(holds(distance)))))
    # A variable's rare values lie outside, so that the way to them is part of a cycle, and is not left to chance.
    for unusual in (_UNUSUAL, 0):
        if holds(boxed := home & _usual_values(rules, states, unusual)).mean() > 0.05:
            break
    if not (at_home := np.flatnonzero(holds(boxed))).size:
        raise InputError("The chain does not regenerate: trial paths found no set that they keep returning to.")
    nearest = at_home[np.argmin(holds(distance)[at_home])]
    return Recurrent(started_in(rules, states[:, nearest].tolist()), rare, is_usual, boxed, states, mixing)


def _usual_values(rules: Rules, states: np.ndarray, unusual: float) -> Expr:
    lowest, highest = np.quantile(states, [unusual, 1 - unusual], axis=1, method="nearest").tolist()
    numbers = (each.node.where(1, 0) if each.node.type == BOOL else each.node for each in variables_of(rules).values())
    return all_of(
        (number >= low) & (number <= high) for number, low, high in zip(numbers, lowest, highest, strict=True)
    )


def _mixed(walkers: Walkers, budget: Budget) -> tuple[np.ndarray, float]:
    """Run walkers from the start beside some that were scattered, until they agree, and no longer change."""
    scattered, tilts = walkers.start(_GROUP), walkers.tilts(_GROUP)
    for _ in range(_SCATTERING_STEPS):
        budget.spend(walkers.work(_GROUP), _TASK)
        scattered = walkers.move(scattered, tilts).after
    states = np.hstack([walkers.start(_GROUP), scattered])
    time = 8 / max(float(np.median(walkers.checked_move(states).rate)), 1e-100)
    states = _later(walkers, states, time, budget)
    while True:
        before, states, time = states, _later(walkers, states, time, budget), 2 * time
        if _agree(states[:, :_GROUP], states[:, _GROUP:]) and _agree(before[:, :_GROUP], states[:, :_GROUP]):
            return states, time


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    """In the mean of every variable, and in how far it strays from their joint mean."""
    centre = np.hstack([one, other]).mean(axis=1, keepdims=True)
    one, other = (np.vstack([each, np.abs(each - centre)]) for each in (one, other))
    error = np.sqrt((one.var(axis=1) + other.var(axis=1)) / _GROUP)
    return bool(np.all(np.abs(one.mean(axis=1) - other.mean(axis=1)) <= _AGREEMENT * error + 1e-9))


def _later(walkers: Walkers, states: np.ndarray, time: float, budget: Budget) -> np.ndarray:
    """Each after this time. A DTMC steps at the rate 1, which keeps its long-run law and breaks any period."""
    states, going, left = states.copy(), np.arange(states.shape[1]), np.full(states.shape[1], time)
    while len(going):
        budget.spend(walkers.work(len(going)), _TASK)
        move = walkers.checked_move(states[:, going])
        if not move.moving.all():
            raise InputError("The chain does not regenerate: it can be absorbed. Use `exact`, or a time bound.")
        left = left - walkers.delays(move)
        going, after, left = going[left > 0], move.after[:, left > 0], left[left > 0]
        states[:, going] = after
    return states
