"""Proposals that need no learning. Each gives a probability to every entry of a `Problem`."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxrare.families.markov.expressions.expression import REAL, Expr, expression
from jaxrare.families.markov.models.chain import Chain, Reach, evaluate_on
from jaxrare.families.markov.models.origin import rules_of
from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.models.rules import Rules, condition_of
from jaxrare.families.markov.questions.events import directions_of, failure_directions
from jaxrare.families.markov.readers.prism_syntax import Source
from jaxrare.families.markov.readers.properties.meaning import scope_of
from jaxrare.families.markov.solvers.moments import log_probabilities, log_zero_variance
from jaxrare.numerics.logs import ZERO, log, log_group_sum
from jaxrare.paths.status import HIT
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, shown
from jaxrare.runtime.options import as_given, between, one_of, option

# Far below anything that a run can draw, and far above where float64 or XLA flush to 0.
SUPPORT_FLOOR = 1e-200


@dataclass(frozen=True)
class Scheme:
    """A proposal that follows from the model alone, and has no settings."""

    entries: Callable[[Problem], np.ndarray]


def _crude(problem: Problem) -> np.ndarray:
    return problem.probability


def _uniform(problem: Problem) -> np.ndarray:
    return problem.normalised((problem.probability > 0).astype(float))


def _swap(problem: Problem) -> np.ndarray:
    """Exchange the probabilities of going up and going down, in every state that can do both."""
    source = problem.source
    move = np.where(source < 0, 0, problem.destination - source)
    for entry in np.flatnonzero(np.abs(move) > 1)[:1]:
        raise InputError(
            f"The method 'swap' needs a birth-and-death chain, whose state changes by at most 1, but this one "
            f"has {problem.describe(entry)}. Use the method 'ce'."
        )
    both = (problem.row_sums(np.abs(move)) == 2)[problem.row]
    down, up = np.flatnonzero(both & (move < 0)), np.flatnonzero(both & (move > 0))
    proposal = problem.probability.copy()
    proposal[down], proposal[up] = proposal[up], proposal[down]
    return proposal


def zero_variance(problem: Problem, log_values: np.ndarray) -> np.ndarray:
    conditioned = np.maximum(np.exp(log_zero_variance(problem, log_values)), SUPPORT_FLOOR)
    return problem.normalised(np.where(problem.useful, conditioned, 0.0))


def _solved(problem: Problem) -> np.ndarray:
    if not problem.is_plain:
        raise InputError("For a sum or a time bound, no matrix is a zero-variance proposal.")
    return zero_variance(problem, log_probabilities(problem, Budget()))


CRUDE, UNIFORM, SWAP, ZERO_VARIANCE = map(Scheme, (_crude, _uniform, _swap, _solved))


# Failure biasing and q ∝ p·v: their settings, and their tables for a chain whose states are listed.

if TYPE_CHECKING:
    from jax import Array

FORCINGS = ("off", "first", "always")


@dataclass(frozen=True)
class ValueFunction:
    """The proposal q(x, y) ∝ p(x, y) v(y), for a guess v at the probability of a hit from y.

    `function` takes {variable: value} for one state and is written in `jax.numpy`. It must be positive, or
    return the logarithm if `log` is set. Where a path ends, v is taken to be 1 for a hit and 0 for a miss.
    """

    function: Callable[[Mapping[str, Any]], Any]
    _: KW_ONLY
    log: bool = False


def log_value_at(guess: ValueFunction, state: Mapping[str, Any]) -> "Array":
    import jax.numpy as jnp

    try:
        value = jnp.asarray(guess.function(state), jnp.float64).reshape(())
    except Exception as error:
        raise InputError(f"The value function failed: {type(error).__name__}: {error}") from error
    return value if guess.log else jnp.log(value)


def log_values_at(guess: ValueFunction, variables: Mapping[str, np.ndarray]) -> np.ndarray:
    import jax

    if not variables:
        raise InputError("A value function reads the model's variables, and this chain has none.")
    with jax.enable_x64():
        wide = {name: x.astype(np.int64) if x.dtype.kind in "iu" else x for name, x in variables.items()}
        return np.asarray(jax.jit(jax.vmap(partial(log_value_at, guess)))(wide))


@dataclass(frozen=True, eq=False)
class Biasing:
    """A failure is a transition that raises `level`; None is the sum of the variables, signed by direction."""

    balanced: bool
    rho: float
    level: Expr | None
    forcing: str | None

    def forcing_for(self, reach: Reach) -> str:
        """Forcing a jump would lose the paths that hit by outlasting the time."""
        possible = reach.time is not None and not reach.weak
        if self.forcing not in (None, "off") and not possible:
            raise InputError("The option forcing is for reaching a target within a time.")
        return self.forcing or ("first" if possible else "off")


@dataclass(frozen=True)
class BiasingOptions:
    """As a user gives them."""

    balanced: ClassVar[bool] = False
    rho: float = option(0.5, between(0, 1))
    level: object = option(None, as_given)
    forcing: str | None = option(None, one_of("value of the option forcing", FORCINGS))

    def biasing(self, model: Chain | Rules) -> Biasing:
        given = self.level
        if isinstance(given, str):
            try:
                given = scope_of(model).resolve(Source(None).parse(given, "expr"))
            except InputError as error:
                raise InputError(f"The option level={shown(given)} cannot be used. {error}") from None
        level = None if given is None else expression(given, REAL, "the option level")
        if level is not None and level.is_constant:
            raise InputError("The option level must depend on the state: a failure is a transition that raises it.")
        return Biasing(self.balanced, self.rho, level, self.forcing)


@dataclass(frozen=True)
class BalancedOptions(BiasingOptions):
    balanced = True


def _levels(chain: Chain, reach: Reach, level: Expr | None) -> np.ndarray:
    if level is not None:
        return evaluate_on(chain, level)
    goal = reach.avoid if reach.weak else reach.target
    target = goal if isinstance(goal, Expr) else None
    variables = chain.variables or {"": np.arange(chain.states)}
    if (rules := rules_of(chain)) is not None:
        directions = directions_of(rules, condition_of(rules, goal if isinstance(goal, Expr | str) else ()))
    else:
        start = np.argmax(chain.start)
        ranges = {name: (*map(float, (x.min(), x.max(), x[start])), x.dtype != bool) for name, x in variables.items()}
        directions = failure_directions(ranges, target)  # type: ignore[arg-type]
    return sum((sign * variables[name].astype(float) for name, sign in directions.items()), np.zeros(chain.states))


def biased_entries(problem: Problem, reach: Reach, biasing: Biasing) -> np.ndarray:
    levels, p = _levels(problem.chain, reach, biasing.level), problem.probability
    failure = (problem.source >= 0) & (levels[problem.destination] > levels[problem.source])
    failures, others = np.where(failure, 1.0 if biasing.balanced else p, 0.0), np.where(failure, 0.0, p)
    totals = (problem.row_sums(part)[problem.row] for part in (failures, others))
    shares = [part / np.where(total > 0, total, 1) for part, total in zip((failures, others), totals, strict=True)]
    return problem.normalised(biasing.rho * shares[0] + (1 - biasing.rho) * shares[1])


def value_entries(problem: Problem, value: ValueFunction) -> np.ndarray:
    log_v = log_values_at(value, problem.chain.variables)[problem.destination]
    for entry in np.flatnonzero((problem.successor >= 0) & ~np.isfinite(log_v))[:1]:
        raise InputError(
            f"The value function must be positive and finite, but is not after {problem.describe(entry)}. "
            "Without support the estimate would be too small."
        )
    terms = log(problem.probability) + np.where(problem.successor == -HIT, 0.0, np.where(problem.useful, log_v, ZERO))
    entries = np.exp(terms - log_group_sum(terms, problem.row, problem.rows)[problem.row])
    return np.where(problem.useful, np.maximum(entries, SUPPORT_FLOOR), 0.0)
