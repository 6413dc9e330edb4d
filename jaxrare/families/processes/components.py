"""Systems of components with any laws of lifetime and repair, as processes that keep the components' ages.

A step goes to the next failure or repair. It draws each remaining time afresh, given the age: copies of a state that
held its future times would all do the same.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import log_ndtr

from jaxrare.families.family import Model
from jaxrare.families.markov.analysis.distance import distance_to
from jaxrare.families.markov.expressions.expression import Expr, all_of
from jaxrare.families.markov.expressions.program import compile_program
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.models.reliable import Component
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.questions.events import holds_at_start
from jaxrare.families.markov.readers.questions import query_of
from jaxrare.families.processes.model import MAX_NOISE_SIZE, Process, with_warnings
from jaxrare.families.static.coverage.function import Transform, transform_of
from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.laws.light import Bernoulli, Exponential, Law, Normal, Poisson
from jaxrare.families.static.model import as_laws
from jaxrare.numerics.arrays import read
from jaxrare.numerics.rows import distinct_rows
from jaxrare.runtime.errors import InputError, LimitError, is_number, number_between, whole_number

SPARE, WORKING, WAITING, IN_REPAIR = range(4)
# The normal scores of the quantiles by which a law is tabulated.
_GRID = np.linspace(-30, 30, 4096)


class Kind(NamedTuple):
    """So many alike components. One without a `lifetime` never fails, and one without a `repair_time` stays failed.
    `variable` counts the failed ones. The rest is as in `Component`.
    """

    variable: str
    count: int  # type: ignore[assignment]
    lifetime: Law | None
    repair_time: Law | None
    active: int | None = None
    repairers: int | None = None


class AgeingSystem(Model):
    """Its `kinds` are in the order in which a crew of so many `repairers` serves them. The `rules` have no commands:
    they hold the variables and the labels that a property can read.
    """

    _family, _kind = "processes", "SYSTEMS"

    def __init__(
        self, rules: Rules, kinds: Sequence[Kind], repairers: int | None, warnings: Sequence[str] = ()
    ) -> None:
        if (count := sum(kind.count for kind in kinds)) > MAX_NOISE_SIZE:
            raise LimitError(f"The limit is {MAX_NOISE_SIZE:,} components with laws of their own, not {count:,}.")
        self._rules, self._kinds, self._repairers, self._warnings = rules, kinds, repairers, warnings
        self._hazards = _hazards_of([law for kind in kinds for law in (kind.lifetime, kind.repair_time)])


def duration(given: Any, name: str) -> Law:
    """A law of one positive number, from a user's law or a fixed time."""
    if is_number(given):
        return Normal(time := number_between(name, given), 1e-9 * time)
    (law, *others) = as_laws(given, "lifetimes and repair times")
    if others or ops.shape(law) or isinstance(law, Bernoulli | Poisson):
        raise InputError(f"{name} must be a continuous law of one number.")
    if _quantiles(law)[0] < 0:
        raise InputError(f"{name} can be negative. Cut its law off, as in Truncated(law, 0).")
    return law


def _quantiles(law: Law) -> np.ndarray:
    with jax.enable_x64():
        return np.asarray(_at_grid(transform_of(law)))


@jax.jit
def _at_grid(transform: Transform) -> Array:
    return jax.vmap(transform.at)(jnp.asarray(_GRID[:, None]))[:, 0]


class _Hazards(NamedTuple):
    """The logs of the times at which some laws reach each of the cumulative hazards. `rows` has each given law's."""

    log_times: np.ndarray
    log_hazards: np.ndarray
    rows: np.ndarray

    def remaining(self, rows: Array, ages: Array, exponentials: Array) -> Array:
        """The times until the cumulative hazards have grown by so much."""
        size, log_times, log_hazards = len(_GRID), jnp.ravel(self.log_times), jnp.asarray(self.log_hazards)
        place = _place_in(log_times, rows * size, jnp.log(ages))
        so_far = jnp.where(ages > 0, jnp.exp(_at_place(log_hazards, place)), 0.0)
        place = _place_in(log_hazards, 0 * rows, jnp.log(so_far + exponentials))
        return jnp.maximum(jnp.exp(_at_place(log_times, place, rows * size)) - ages, 0)


def _place_in(table: Array, first: Array, values: Array) -> tuple[Array, Array]:
    """The cell of each value in its row of the table, which starts at `first`; and how far into that cell it is."""
    cell = jnp.zeros_like(first)
    for level in reversed(range(len(_GRID).bit_length() - 1)):
        cell += (read(table, first + cell + (1 << level)) <= values).astype(cell.dtype) << level
    cell = jnp.minimum(cell, len(_GRID) - 2)
    low, high = read(table, first + cell), read(table, first + cell + 1)
    return cell, jnp.clip((values - low) / jnp.maximum(high - low, 1e-300), 0, 1)


def _at_place(table: Array, place: tuple[Array, Array], first: Array | int = 0) -> Array:
    cell, within = place
    return (1 - within) * read(table, first + cell) + within * read(table, first + cell + 1)


def _hazards_of(laws: Sequence[Law | None]) -> _Hazards:
    never = np.full(len(_GRID), 1e300)
    times = np.clip([never if law is None else _quantiles(law) for law in laws], 1e-300, 1e300)
    distinct, rows = distinct_rows(np.log(np.maximum.accumulate(times, axis=1)))
    return _Hazards(distinct, np.log(-log_ndtr(-_GRID)), rows)


class System(NamedTuple):
    """The time, the number of each kind that have failed, and each component's status and its time in that."""

    now: Any
    failed: Any
    status: Any
    ages: Any


def as_process(system: AgeingSystem, question: object) -> Process:
    """For the probability of reaching some states within a time."""
    reach, kinds = _mission(system._rules, question), system._kinds
    of_kind = np.repeat(np.arange(len(kinds)), [kind.count for kind in kinds])
    life_rows, repair_rows = system._hazards.rows.reshape(-1, 2)[of_kind].T.astype(np.int32)
    dispatch = _Dispatch(kinds, of_kind, system._repairers)

    def step(state: System, exponentials: Array) -> System:
        is_working = state.status == WORKING
        is_running = is_working | (state.status == IN_REPAIR)
        remaining = system._hazards.remaining(jnp.where(is_working, life_rows, repair_rows), state.ages, exponentials)
        remaining = jnp.where(is_running, remaining, jnp.inf)
        wait = jnp.minimum(remaining.min(), 2 * reach.time)
        changes = (jnp.arange(len(of_kind)) == remaining.argmin()) & (state.now + wait <= reach.time)
        status = dispatch(jnp.where(changes, jnp.where(is_working, WAITING, SPARE), state.status))
        ages = jnp.where(is_running & ~changes, state.ages + wait, 0.0)
        return System(state.now + wait, dispatch.counts(status >= WAITING), status, ages)

    def value_of(formula: Expr) -> Callable[[System], Array]:
        program, constants = compile_program([formula])

        def value(state: System) -> Array:
            counts = {kind.variable: state.failed[place].astype(jnp.int32) for place, kind in enumerate(kinds)}
            return program.run(jnp, constants, counts)[0]

        return value

    distance, is_avoided = value_of(distance_to(reach.target)), value_of(reach.avoid)
    rank = np.arange(len(of_kind)) - np.searchsorted(of_kind, of_kind)
    status = np.where(rank < dispatch.most_active[of_kind], WORKING, SPARE)
    process = Process(
        step,
        System(0.0, np.zeros(len(kinds), int), status, np.zeros(len(of_kind))),
        Exponential(size=len(of_kind)),
        score=lambda state: -distance(state),
        above=0.0,
        avoid=lambda state: (state.now > reach.time) | is_avoided(state),
    )
    return with_warnings(process, system._warnings)


def _mission(rules: Rules, question: object) -> Any:
    only_this = 'With laws of their own, components answer only a question such as P=? [ F<=100 "down" ].'
    if question is None:
        raise InputError(only_this)
    query = query_of(rules, question)
    reach = query.single
    if not isinstance(reach, Reach) or reach.time is None or reach.weak or query.threshold is not None:
        raise InputError(only_this)
    if holds_at_start(rules, reach.target | reach.avoid)[0]:
        raise InputError("The question is decided at the start, before any component has failed.")
    return reach


class _Dispatch:
    """Puts spares to work, and repairers too. A repair that has begun is finished."""

    def __init__(self, kinds: Sequence[Kind], of_kind: np.ndarray, repairers: int | None) -> None:
        self._of_kind, self._first = of_kind, np.searchsorted(of_kind, np.arange(len(kinds) + 1))
        self.most_active = np.array([kind.active or kind.count for kind in kinds])
        self._most_repairs = np.array([(kind.repairers or kind.count) * bool(kind.repair_time) for kind in kinds])
        self._crew = repairers or len(of_kind)

    def counts(self, flags: Array) -> Array:
        return jnp.diff(self._before(flags)[self._first])

    def __call__(self, status: Array) -> Array:
        starts = self._first_of(status == SPARE, self.most_active - self.counts(status == WORKING))
        repairs = self._first_of(status == WAITING, self._most_repairs - self.counts(status == IN_REPAIR))
        repairs &= jnp.cumsum(repairs) <= self._crew - jnp.sum(status == IN_REPAIR)
        return jnp.where(starts, WORKING, jnp.where(repairs, IN_REPAIR, status))

    def _first_of(self, flags: Array, most: Array) -> Array:
        """Up to so many of each kind."""
        before = self._before(flags)
        return flags & (before[:-1] - before[self._first[self._of_kind]] < most[self._of_kind])

    @staticmethod
    def _before(flags: Array) -> Array:
        return jnp.append(0, jnp.cumsum(flags))


def ageing_system(
    components: Sequence[Component], down: Callable[[Any], Any], eps: float | None, repairers: int | None
) -> AgeingSystem:
    rules, kinds = Rules("ctmc"), list[Kind]()
    failed = {
        each.name: rules.variable(each.name, 0, whole_number(f"The count of {each.name}", each.count))
        for each in components
    }
    for each in sorted(components, key=lambda each: -each.priority):
        if (
            each.propagation
            or each.group is not None
            or any(map(callable, (each.failure_rate, each.repair_rate, each.order)))
        ):
            raise InputError(
                f"{each.name} has a propagation, a group or a rate that is a function. Those need rates throughout the "
                "system, and no lifetime or repair_time."
            )
        limits = (
            None if most is None else whole_number(f"A limit of {each.name}", most)
            for most in (each.active, each.repairers)
        )
        rate = each.failure_rate * (1 if eps is None else number_between("eps", eps)) ** each.order  # type: ignore[operator]
        lifetime = _law_or_rate(each.lifetime, rate, f"The lifetime of {each.name}")
        repair_time = _law_or_rate(each.repair_time, each.repair_rate, f"The repair time of {each.name}")
        kinds.append(Kind(each.name, int(each.count), lifetime, repair_time, *limits))
    rules.label("up", all_of(number == 0 for number in failed.values()))
    rules.label("down", down(failed))
    return AgeingSystem(rules, kinds, None if repairers is None else whole_number("repairers", repairers))


def _law_or_rate(law: Any, rate: Any, name: str) -> Law | None:
    if law is not None:
        return duration(law, name)
    return None if rate == 0 else Exponential(rate)
