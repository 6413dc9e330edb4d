"""From a model and a whole property to its exact value: listing, solving and putting the parts together."""

import math
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.analysis.listing import DEFAULT_MAX_STATES, ENUMERATION_WORK, Doubting, listed
from jaxrare.families.markov.expressions.expression import BOOL, constant
from jaxrare.families.markov.models.chain import Chain, Reach, window_of
from jaxrare.families.markov.models.origin import is_bounded, listing_of, origin_of, rules_of, structure_of
from jaxrare.families.markov.models.problem import reduce_chain
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.questions.enclosures import (
    DIGITS,
    ONE,
    Enclosure,
    Evaluation,
    from_log,
    log10_of,
    wide_arithmetic,
)
from jaxrare.families.markov.questions.measures import (
    Later,
    Measure,
    Query,
    RewardAt,
    RewardUpTo,
    complement,
    is_probability,
)
from jaxrare.families.markov.questions.totals import LongRun, Total, closed_classes, event_of
from jaxrare.families.markov.solvers.truncation import TRUNCATION, can_be_cut, truncated
from jaxrare.families.markov.solvers.values import log_chain_value, log_values_from, why_zero
from jaxrare.numerics.logs import LN10, ZERO, exp, log_rest
from jaxrare.runtime.budget import NO_LIMIT, SIDE_WORK, SOLVING_SHARE, Budget, TimeLimit, Unsolved
from jaxrare.runtime.errors import LimitError
from jaxrare.runtime.progress import announce
from jaxrare.trust.checks import SOLVER_ERROR

# A value with a larger relative error than this has lost digits to a subtraction.
_BLURRED = Decimal("1e-6")
# The log of a probability whose opposite has lost too many digits.
_NEARLY_ONE = math.log(0.999)
_ENDLESS_ADVICE = (
    " The model has unbounded variables, and may be endless. Use `estimate`, which needs no list of the states; or "
    "bound the variables."
)


class Effort(NamedTuple):
    """In rough nanoseconds. A model with unbounded variables is most likely endless, so it gets less.

    An effort that `doubts` stops listing as soon as a few walkers show that the model is plainly too large.
    A fault tree's bounds may be the share `tolerated_gap` apart.
    """

    listing: float
    solving: float
    solving_over_time: float
    listing_unbounded: float
    cutting_off: float
    doubts: bool
    tolerated_gap: float


THOROUGH = Effort(ENUMERATION_WORK, 3e11, 3e11, ENUMERATION_WORK, 8e9, doubts=False, tolerated_gap=TRUNCATION)
# No sampler is as sure as a solver under a time bound, so that is given longer.
BEFORE_SAMPLING = Effort(
    SIDE_WORK, SIDE_WORK, 12 * SIDE_WORK, SIDE_WORK / 10, SIDE_WORK / 5, doubts=True, tolerated_gap=math.inf
)


class Solution(NamedTuple):
    """A log for each initial state. `cut_off` is the relative error from solving only a part of the model.

    A fault tree has `states` in its modules, and no one `chain`. What its cut leaves out can only add to its value.
    """

    log_values: np.ndarray
    states: int
    chain: Chain | None = None
    cut_off: float = 0.0
    is_certain: bool = False
    is_lower_bound: bool = False


class Solved(NamedTuple):
    """`log_value` is the solver's own, if the property is a single question."""

    value: Enclosure
    log_value: float | None
    holds: bool | None
    states: int
    cut_off: float
    warnings: list[str]


@dataclass
class Solver:
    """For one model, whose listing its questions share. It remembers what it has solved, and what is `unsolved`."""

    max_states: int
    effort: Effort = THOROUGH
    limit: TimeLimit = NO_LIMIT
    chain: Chain | None = None
    unsolved: dict[Measure, Unsolved] = field(default_factory=dict)
    _solutions: dict[Measure, Solution] = field(default_factory=dict)
    _listing: Chain | str | None = None

    def answer(self, model: Chain | Rules, query: Query) -> Solved:
        solutions = {name: self.solve(model, part.measure) for name, part in query.parts.items()}
        parts = {name: enclosures(query.parts[name].measure, each) for name, each in solutions.items()}
        evaluation = Evaluation(query, model)
        value, holds = evaluation(parts)
        if is_blurred(value) or (query.holds is not None and holds is None):
            parts = {name: self._near_one(model, query.parts[name].measure, each) for name, each in parts.items()}
            value, holds = evaluation(parts)
        cut_off = max((each.cut_off for each in solutions.values()), default=0.0)
        states = max((each.states for each in solutions.values()), default=0)
        warnings, log_value = list(query.warnings), None
        if query.single is not None:
            (solution,) = solutions.values()
            log_value = float(solution.log_values[0])
            if isinstance(query.single, Reach) and log_value == ZERO and solution.chain is not None:
                warnings += why_zero(solution.chain, query.single)
        if cut_off:
            where = f"at {states:,} states" if structure_of(model) is None else "at its likeliest failures"
            warnings.append(f"The model was cut off {where}, which moves the value by at most {cut_off:.1e} of it.")
        return Solved(value, log_value, holds, states, cut_off, warnings + _doubts(query, value, holds))

    def solve(self, model: Chain | Rules, measure: Measure) -> Solution:
        if measure in self.unsolved:
            raise LimitError(self.unsolved[measure].reason)
        if measure not in self._solutions:
            try:
                self._listing = None
                self._solutions[measure] = self._solve(model, measure)
            except LimitError as error:
                self.unsolved[measure] = Unsolved(measure, str(error), self._listing)
                raise
        return self._solutions[measure]

    def _budget(self, work: float) -> Budget:
        return self.limit.budget(SOLVING_SHARE, work)

    def _solve(self, model: Chain | Rules, measure: Measure) -> Solution:
        effort = self.effort
        if (by_modules := self._by_modules(model, measure)) is not None:
            return by_modules
        if self._whole is None and self.max_states and can_be_cut(model, measure):
            announce("solving ever larger parts of the model")
            try:
                budget = self._budget(effort.cutting_off * max(self.max_states / DEFAULT_MAX_STATES, 1))
                part = truncated(
                    rules_of(model),
                    measure,
                    _solved,
                    self.max_states,
                    budget,
                    self._budget(effort.solving_over_time).work,
                )
                return Solution(part.log_values, part.chain.states, part.chain, part.error)
            except LimitError as error:
                # The model may be finite after all, and only slow to solve.
                try:
                    chain = self._listing = self.listed(model, measure)
                except LimitError:
                    raise error from None
        else:
            chain = self._listing = self.listed(model, measure)
        announce("solving")
        is_timed = chain.type == "ctmc" and getattr(measure, "time", None) is not None
        logs = _solved(chain, measure, self._budget(effort.solving_over_time if is_timed else effort.solving))
        return Solution(logs, chain.states, chain, is_certain=bool(np.all(logs == 0)) and _is_certain(chain, measure))

    def _by_modules(self, model: Chain | Rules, measure: Measure) -> Solution | None:
        """None unless the question is about the failure of one element of a fault tree, or about its opposite."""
        if (structure := structure_of(model)) is None or not self.max_states:
            return None
        is_opposite = not structure.can_solve(measure)
        if not structure.can_solve(asked := complement(measure) if is_opposite else measure):
            return None
        announce("solving the tree's modules")
        listing, solving = self._budget(self.effort.listing), self._budget(self.effort.solving_over_time)
        try:
            log_value, gap, states = structure.solve(
                asked, self.max_states, listing, solving, self.effort.tolerated_gap
            )
        except LimitError as error:
            self._listing = str(error)
            raise
        if not is_opposite:
            return Solution(np.array([log_value]), states, cut_off=gap, is_lower_bound=True)
        if log_value + math.log1p(gap) > _NEARLY_ONE:
            return None
        log_lasting = log_rest(log_value)
        log_least = log_rest(log_value + math.log1p(gap))
        return Solution(np.array([log_lasting]), states, cut_off=log_lasting - log_least)

    @property
    def _whole(self) -> Chain | None:
        return None if self.chain is None or origin_of(self.chain).is_cut else self.chain

    def listed(self, model: Chain | Rules, measure: Measure) -> Chain:
        if listing_of(model):
            return listed(model, None, self.max_states, Budget())
        if self._whole is not None:
            return self._whole
        reach, bounded = _needed(measure, model.type), is_bounded(model)
        budget = self._budget(self.effort.listing if bounded else self.effort.listing_unbounded)
        announce("listing the states")
        try:
            budget = Doubting(budget, rules_of(model), reach, self.max_states) if self.effort.doubts else budget
            self.chain = listed(model, reach, self.max_states, budget)
        except LimitError as error:
            self._listing = str(error)
            raise LimitError(f"{error}{_ENDLESS_ADVICE * (not bounded and self.max_states > 0)}") from None
        return self.chain

    def _near_one(self, model: Chain | Rules, measure: Measure, values: list[Enclosure]) -> list[Enclosure]:
        """A probability near 1 has its digits in the chance of the opposite."""
        is_near = [value.middle > 0.5 and value.low < value.high for value in values]
        if not any(is_near) or not is_probability(measure) or (opposite := complement(measure)) is None:
            return values
        try:
            others, tiniest = enclosures(opposite, self.solve(model, opposite)), Decimal(10) ** (20 - DIGITS)
        except LimitError:
            return values
        with wide_arithmetic():
            rests = [Enclosure(1 - x.middle, 1 - (x.high and max(x.high, tiniest)), 1 - x.low) for x in others]
        return [rest if near else value for value, rest, near in zip(values, rests, is_near, strict=True)]


def enclosures(measure: Measure, solution: Solution) -> list[Enclosure]:
    below = above = 0.0 if solution.is_certain else SOLVER_ERROR + solution.cut_off
    if solution.is_lower_bound:
        below, above = SOLVER_ERROR, SOLVER_ERROR + math.log1p(solution.cut_off)
    found = [Enclosure(*map(from_log, (x, x - below, x + above))) for x in solution.log_values.tolist()]
    return [each._replace(high=min(each.high, ONE)) for each in found] if is_probability(measure) else found


def value_of(solved: Solved, query: Query) -> tuple[float, float]:
    """And its decimal log. A condition that is undecided has neither."""
    if solved.log_value is not None:
        return exp(solved.log_value), solved.log_value / LN10
    if query.value.type == BOOL and solved.holds is None:
        return math.nan, math.nan
    return float(solved.value.middle), log10_of(solved.value.middle)


def is_blurred(value: Enclosure) -> bool:
    with wide_arithmetic():
        return value.low != value.high and not value.high - value.low <= _BLURRED * abs(value.middle)


def _doubts(query: Query, value: Enclosure, holds: bool | None) -> list[str]:
    if query.holds is not None and holds is None:
        return ["The two sides of a comparison agree within the solver's accuracy, so it is undecided."]
    if value.middle.is_nan():
        return ["The value is undefined, as 0/0 is. Look at the parts of the property one by one."]
    if query.single is not None or not is_blurred(value):
        return []
    return [
        f"Within the solver's accuracy the value lies between {value.low:.6g} and {value.high:.6g}. Ask for a "
        "difference of close numbers as one question."
    ]


def _solved(chain: Chain, measure: Measure, budget: Budget) -> np.ndarray:
    if (starts := origin_of(chain).starts) is None:
        return np.array([log_chain_value(chain, measure, budget)])
    return log_values_from(chain, measure, chain.start > 0, budget)[starts]


def _is_certain(chain: Chain, measure: Measure) -> bool:
    """Whether the graph alone shows that a probability is 1."""
    if isinstance(measure, LongRun):
        return bool(chain.mask(measure.states)[closed_classes(chain) >= 0].all())
    if not isinstance(measure, Reach):
        return False
    try:
        return reduce_chain(chain, measure).certain == 1
    except LimitError:
        return False


def _needed(measure: Measure, model_type: str) -> Reach | None:
    """An event that a path has left behind before it reaches any state that the measure can do without."""
    if isinstance(measure, Reach | Total):
        return event_of(measure)
    if model_type == "ctmc" or not isinstance(measure, Later | RewardAt | RewardUpTo) or measure.time is None:
        return None
    more = window_of(measure.then)[1] if isinstance(measure, Later) else 0
    return None if more is None else Reach(constant(False), constant(False), steps=int(measure.time) + more)
