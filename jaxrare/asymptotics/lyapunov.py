"""The Lyapunov bound on a moment (L'Ecuyer, Blanchet, Tuffin and Glynn, 2007, Proposition 3.1 and Theorem 3.2)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxrare.api.load import Constants, ModelSource, load
from jaxrare.families.markov.analysis.exploration import Successors
from jaxrare.families.markov.analysis.listing import DEFAULT_MAX_STATES, ENUMERATION_WORK, listed
from jaxrare.families.markov.expressions.expression import BOOL
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.origin import listing_of
from jaxrare.families.markov.models.problem import outcome_at, reachable
from jaxrare.families.markov.models.rules import Rules, variables_of
from jaxrare.families.markov.proposals.proposal import positions
from jaxrare.families.markov.proposals.schemes import ValueFunction, log_values_at
from jaxrare.families.markov.readers.questions import Question, question_of
from jaxrare.families.markov.solvers.moments import real_orders
from jaxrare.families.markov.solvers.values import log_chain_value
from jaxrare.numerics.logs import LN10, ZERO, exp, log, log_group_sum, log_sum
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError, shown
from jaxrare.runtime.report import Report

_ROUNDING = 1e-10


@dataclass(frozen=True)
class Violation:
    """`excess` is the inequality's left side over its right, in the state where that is largest."""

    state: Any
    excess: float


@dataclass(frozen=True)
class Lyapunov(Report):
    """If the inequality `holds`, E[Y^k] ≤ `bound`. That is proven if the states checked are `complete`.

    Where γ can be solved for, `relative_bound` is bound / γ^k and `efficiency_bound` is ln(bound) / (k ln γ).
    As ε goes to 0, BRM-k holds if the first stays bounded, VRCM-k if it tends to 1, and LE-k if the second does.
    """

    holds: bool
    complete: bool
    states: int
    violation: Violation | None = None
    bound: float | None = None
    log10_bound: float | None = None
    relative_bound: float | None = None
    efficiency_bound: float | None = None


class _Patch(NamedTuple):
    """The states to check and their successors. `number` has a chain's own numbers for them."""

    variables: dict[str, np.ndarray]
    number: np.ndarray | None
    target: np.ndarray
    avoid: np.ndarray
    start: np.ndarray
    given: np.ndarray
    edges: tuple[np.ndarray, np.ndarray, np.ndarray]


def lyapunov(
    model: ModelSource,
    question: Question = None,
    *,
    v: object,
    h: object,
    order: float = 2,
    states: object = None,
    log: bool = False,
    const: Constants = None,
    max_states: int = DEFAULT_MAX_STATES,
) -> Lyapunov:
    """Test (w(x)/v(x))^k E[h(X₁)] ≤ h(x) under the proposal q = p·v/w, and return its bound on E[Y^k].

    Args:
        v, h: functions of {variable: value} in `jax.numpy`, numbers, or for a `Chain` a number for each state.
            They are read in every state, except that a `ValueFunction` v is 1 on the target and 0 where a path misses.
        order: k.
        states: those to check: for `Rules`, {variable: values} or a list of {variable: value}; for a `Chain`,
            any set of states. If None, all that a path can reach.
        log: v and h are given as logarithms.
    """
    (k,), loaded = real_orders([order]), load(model, const=const)
    reach = question_of(loaded, question)
    if not isinstance(reach, Reach) or reach.steps is not None or reach.weak or reach.time:
        raise InputError("The Lyapunov check is for reaching one set before another, without a bound.")
    if listing_of(loaded) is None and states is not None:
        patch = _rule_patch(loaded, reach, states)
    else:
        patch = _chain_patch(listed(loaded, reach, max_states, Budget(ENUMERATION_WORK)), reach, states)
    log_v, log_h = (_logs(function, name, patch, log) for function, name in ((v, "v"), (h, "h")))
    if isinstance(v, ValueFunction):
        log_v = np.where(patch.target, 0.0, np.where(patch.avoid, ZERO, log_v))
    found = _check(patch, reach, log_v, log_h, k)
    if found.log10_bound is None or not found.complete:
        return found
    try:
        log_value = log_chain_value(listed(loaded, reach, max_states, Budget(ENUMERATION_WORK)), reach, Budget()) / LN10
    except LimitError:
        return found
    if not ZERO < log_value < -_ROUNDING:
        return found
    ratios = exp(LN10 * (found.log10_bound - k * log_value)), found.log10_bound / (k * log_value)
    return Lyapunov(True, True, found.states, None, found.bound, found.log10_bound, *ratios)


def _check(patch: _Patch, reach: Reach, log_v: np.ndarray, log_h: np.ndarray, k: float) -> Lyapunov:
    (source, destination, probability), size = patch.edges, len(log_v)
    ended = patch.target | patch.avoid
    hit_at_once, over_at_once = outcome_at(reach, 0, patch.target, patch.avoid)
    setting_out = (patch.start > 0) & ~hit_at_once & ~over_at_once
    onward = (~ended | setting_out)[source]
    seen = reachable(size, source[onward], destination[onward], np.flatnonzero(setting_out))
    complete, checked = bool(np.all(patch.given[seen & ~ended])), patch.given & ~ended

    terms = log(probability) + log_v[destination]
    log_w = log_group_sum(terms, source, size)
    # w^k E[h(X₁)], with the expectation under the proposal.
    with np.errstate(invalid="ignore"):
        left = np.where(log_w > ZERO, (k - 1) * log_w + log_group_sum(terms + log_h[destination], source, size), ZERO)
        right = k * log_v + log_h
        excess = np.where(checked & (log_w > ZERO), np.where(right > ZERO, left - right, np.inf), ZERO)
    excess[checked & (left == ZERO) & (log_v > ZERO)] = ZERO
    targets = np.intersect1d(destination[(checked | setting_out)[source]], np.flatnonzero(patch.target))
    excess[targets[right[targets] == ZERO]] = np.inf
    worst, count = int(np.argmax(excess)), int(checked.sum())
    if excess[worst] > _ROUNDING * (1 + (abs(right[worst]) if right[worst] > ZERO else 0)):
        named = {name: values[worst].item() for name, values in patch.variables.items()}
        return Lyapunov(False, complete, count, Violation(named or worst, exp(excess[worst])))
    if not len(targets):
        return Lyapunov(True, complete, count)
    scale = k * log_v[targets].min() + log_h[targets].min()
    # A start in a set that ends paths has no inequality of its own, so its first step is taken as it is.
    from_each = np.where(hit_at_once, 0.0, np.where(over_at_once, ZERO, np.where(ended, left, right) - scale))
    log_bound = float(log_sum(log(patch.start) + from_each))
    return Lyapunov(True, complete, count, None, exp(log_bound), log_bound / LN10)


def _chain_patch(chain: Chain, reach: Reach, states: object) -> _Patch:
    entries, target, avoid = chain.matrix.tocoo(), chain.mask(reach.target), chain.mask(reach.avoid)
    onward = (~target & ~avoid | (chain.start > 0))[entries.row]
    seen = reachable(chain.states, entries.row[onward], entries.col[onward], np.flatnonzero(chain.start))
    given, edges = seen if states is None else chain.mask(states), (entries.row, entries.col, entries.data)
    return _Patch(chain.variables, np.arange(chain.states), target, avoid, chain.start, given, edges)


def _rule_patch(rules: Rules, reach: Reach, states: Any) -> _Patch:
    names, successors = list(variables_of(rules)), Successors(rules)
    try:
        if isinstance(states, Mapping):
            given = np.column_stack([x.ravel() for x in np.broadcast_arrays(*(states[name] for name in names))])
        else:
            given = np.array([[state[name] for name in names] for state in states]).reshape(-1, len(names))
        low, high = np.array([(variable.low, variable.high) for variable in variables_of(rules).values()]).T
        if not np.all((given >= low) & (given <= high) & (given % 1 == 0)):
            raise ValueError
    except (KeyError, TypeError, ValueError):
        raise InputError(f"Each state needs a value in range for {', '.join(names)}; got {shown(states)}.") from None
    given = given.astype(np.int32)
    expanded = np.unique(np.concatenate([given, successors.initial]), axis=0)
    source, after, probability = successors(expanded)
    table = np.unique(np.concatenate([expanded, after]), axis=0)
    variables = {
        name: column.astype(bool) if variables_of(rules)[name].node.type == BOOL else column
        for name, column in successors.columns(table).items()
    }
    target, avoid = (evaluate(condition, variables, len(table)) for condition in (reach.target, reach.avoid))
    edges = positions(expanded, table)[source], positions(after, table), probability
    start = (positions(table, successors.initial) == 0).astype(float)
    return _Patch(variables, None, target, avoid, start, positions(table, given) >= 0, edges)


def _logs(function: Any, name: str, patch: _Patch, in_logs: bool) -> np.ndarray:
    if callable(function):
        function = ValueFunction(function, log=in_logs)
    if isinstance(function, ValueFunction):
        values = log_values_at(function, patch.variables)
    elif np.ndim(function) == 0 or (patch.number is not None and np.shape(function) == patch.number.shape):
        with np.errstate(invalid="ignore"):
            values = np.broadcast_to(function if in_logs else log(function), len(patch.start)).astype(float)
    else:
        raise InputError(f"{name} must be a function, a number, or for listed states a number for each.")
    if not np.all(values < math.inf):
        raise InputError(f"{name} must be finite and not negative in every state that is checked, and its successors.")
    return values
