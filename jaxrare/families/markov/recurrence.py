"""Finding a state, or else a set, that paths keep returning to."""

import itertools
import math
import operator
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.families.markov.analysis.distance import alternatives_of, progress_distance
from jaxrare.families.markov.analysis.exploration import Successors
from jaxrare.families.markov.analysis.lookahead import MOST_DISJUNCTS
from jaxrare.families.markov.analysis.walkers import WALKERS, Walkers
from jaxrare.families.markov.expressions.expression import BOOL, NO_VALUE, Expr, all_of, constant
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.families.markov.models.chain import Chain, exit_rates
from jaxrare.families.markov.models.origin import likeliest_start, rules_of
from jaxrare.families.markov.models.rules import Rules, started_in, variables_of
from jaxrare.families.markov.models.transitions import exit_rate, fault_in
from jaxrare.families.markov.samplers.following import plain_sampler
from jaxrare.hardware.clock import Clock
from jaxrare.numerics.rows import distinct_rows
from jaxrare.numerics.streams import stream_at
from jaxrare.paths.lanes import choose, start_lanes, step_lanes
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.peers import passed

_PATHS, _FIRST_STEPS, _MOST_STEPS = 32, 256, 2**14
_RETURNS = 4


@jax.jit
def _walk(sampler: Any, last: Step, seeds: Array) -> tuple[Step, Array]:
    """The paths' latest steps, and their states after each one. A path that has ended stays where it is."""

    def advance(last: Step, time: Array) -> tuple[Step, Array]:
        step = step_lanes(sampler, last.state, stream_at(seeds, jnp.full(_PATHS, time)))
        # An invalid path stays where it was, so that the state can be named.
        step = step._replace(state=choose(step.status == INVALID, last.state, step.state))
        step = choose(last.status == RUNNING, step, last)
        return step, jax.vmap(sampler.row)(step)

    return lax.scan(advance, last, jnp.arange(_FIRST_STEPS, dtype=jnp.int32))


class Walker:
    """Plain paths that stop in `ends`. States are rows: the variables' values, or a chain's number."""

    def __init__(self, model: Chain | Rules, ends: Expr | np.ndarray | None, key_data: np.ndarray) -> None:
        self.model, self._random, self._sampler = model, np.random.default_rng(key_data), plain_sampler(model, ends)
        zeros = np.zeros(_PATHS, np.int32)
        with jax.enable_x64():
            self._last = Step(jax.device_get(start_lanes(self._sampler, _PATHS)), np.zeros(_PATHS), zeros, zeros)

    @property
    def status(self) -> np.ndarray:
        """HIT for a path in `ends`, and MISS for one that is absorbed elsewhere."""
        return self._last.status

    def walk(self) -> np.ndarray:
        """The states after each of some more steps."""
        seeds = self._random.integers(2**64, size=_PATHS, dtype=np.uint64)
        with jax.enable_x64():
            self._last, tape = jax.device_get(Clock().call(_walk, self._sampler, self._last, seeds))
        for path in np.flatnonzero(self.status == INVALID)[:1]:
            reason = f"its rates overflow; or, where a step leads, the question {NO_VALUE}"
            raise fault_in(rules_of(self.model), tape[-1, path].tolist(), reason)
        return tape


def regeneration_state(walker: Walker, deadline: float = math.inf, patient: bool = True) -> np.ndarray | None:
    """One that every path still under way keeps visiting: the start if that is nearly as good as any.

    None if there is none, or if most paths have ended, or at the deadline. A search that is not `patient` also ends
    once returns are so seldom that the longest walks would not show them.
    """
    steps = _FIRST_STEPS
    while steps <= _MOST_STEPS:
        pieces = []
        for _ in range(steps // _FIRST_STEPS):
            if steps > _FIRST_STEPS and passed(deadline):
                return None
            pieces.append(walker.walk())
        going = walker.status != HIT
        if going.mean() <= 0.5 or np.any(walker.status == MISS):
            return None
        late = np.concatenate(pieces)[steps // 2 :, going]
        visited, kind = distinct_rows(late.reshape(-1, late.shape[2]))
        counts = np.bincount(kind)
        for state in (likeliest_start(walker.model), visited[counts.argmax()]):
            visits = np.all(late == state, axis=2).sum(axis=0)
            if visits.min() >= _RETURNS and 4 * visits.sum() >= counts.max():
                return state
        if not patient and counts.max() * _MOST_STEPS / steps < 2 * _RETURNS * _PATHS:
            return None
        steps *= 2
    return None


def jumps_within(chain: Chain, ends: np.ndarray, horizon: float) -> float:
    """Roughly how many jumps a CTMC makes in that time, if it does not end."""
    rates = exit_rates(chain)
    assert rates is not None
    walker = Walker(chain, ends | (rates == 0), np.zeros(2, int))
    states = np.concatenate([walker.walk() for _ in range(4)][2:])
    going = states[:, walker.status == RUNNING]
    return horizon / float(np.mean(1 / rates[going])) if going.size else 0.0


# A set that paths keep returning to, for a model in which no single state recurs often.
#
# The long-run share of a rare set is the rate at which the chain leaves this set, times the mean time that it then
# spends in the rare one before it returns (Bisewski, Crommelin and Mandjes, 2019). That needs states drawn from the
# long-run law, so the chain must forget its start, and that is checked.

_GROUP, _SCATTERING_STEPS, _SNAPSHOTS = WALKERS // 2, 256, 24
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

    def exits(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Some of the `states`, by their rate of leaving the set; and their weights.

        The mean weight, times the chance that a path's first step leaves, is the chain's long-run rate of leaving.
        """
        rules = self.rules
        at_home = self.states[:, _values_in(rules, self.home, self.states)]
        source, after, probability = Successors(rules)(at_home.T)
        chance = np.bincount(source, probability * ~_values_in(rules, self.home, after.T), at_home.shape[1])
        flux = _leaving_rates(rules, at_home) * chance / self.states.shape[1]
        if not flux.any():
            return self.states[:, np.zeros(count, int)], np.zeros(count)
        picked = random.choice(len(flux), count, p=flux / flux.sum())
        return at_home[:, picked], flux.sum() / chance[picked]


class Mixed(NamedTuple):
    """As in `Recurrent`."""

    states: np.ndarray
    mixing: float

    def share(self, rules: Rules, condition: Expr) -> float:
        return float(_values_in(rules, condition, self.states).mean())


def mixed_states(rules: Rules, key_data: np.ndarray, budget: Budget) -> Mixed:
    """Raises LimitError if the chain does not mix within the budget."""
    walkers = Walkers(rules, None, np.random.default_rng(key_data))
    states, mixing = _mixed(walkers, budget)
    snapshots = [states := _later(walkers, states, mixing / 2 / _SNAPSHOTS, budget) for _ in range(_SNAPSHOTS)]
    return Mixed(np.hstack(snapshots), mixing)


def recurrent_set(rules: Rules, asked: Expr, mixed: Mixed) -> Recurrent:
    states, mixing = mixed

    def holds(condition: Expr) -> np.ndarray:
        return _values_in(rules, condition, states)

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
    budget.spend(_SCATTERING_STEPS * walkers.step_work, _TASK)
    scattered = next(itertools.islice(walkers.spreading(), _SCATTERING_STEPS - 1, None)).states
    states = np.hstack([walkers.start[:, :_GROUP], scattered[:, :_GROUP]])
    time = 8 / max(float(np.median(_leaving_rates(walkers.rules, states))), 1e-100)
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
    """Each after this time."""
    steps = 0
    for snapshot in walkers.lasting(states, time):
        budget.spend((snapshot.steps.max() - steps) * walkers.step_work, _TASK)
        steps = snapshot.steps.max()
    for walker in np.flatnonzero(snapshot.status == INVALID)[:1]:
        raise fault_in(walkers.rules, snapshot.states[:, walker].tolist())
    if np.any(snapshot.time_left > 0):
        raise InputError("The chain does not regenerate: it can be absorbed. Use `exact`, or a time bound.")
    return snapshot.states


def _values_in(rules: Rules, formula: Expr, states: np.ndarray) -> np.ndarray:
    """`states` has a column for each."""
    return evaluate(formula, dict(zip(variables_of(rules), states, strict=True)), states.shape[1])


def _leaving_rates(rules: Rules, states: np.ndarray) -> np.ndarray:
    return _values_in(rules, exit_rate(rules) if rules.type == "ctmc" else constant(1.0), states)
