"""A property that is more than one sample's mean: its parts are estimated apart, and their intervals are joined."""

import math
import operator
import textwrap
from dataclasses import replace
from decimal import Decimal
from functools import reduce
from typing import Any

from jaxrare.api.arguments import EstimateArguments
from jaxrare.api.estimate_result import Estimate, PartEstimate, ends_of, infinite_estimate, verdict_on
from jaxrare.api.sampled import of_model
from jaxrare.families.markov.expressions.expression import BOOL, REAL, constant, variable
from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.models.origin import at_start, listing_of, rules_of, several_starts, start_count
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.questions.enclosures import (
    OPERATIONS,
    Enclosure,
    Evaluation,
    Values,
    exactly,
    from_log,
    log10_of,
    wide_arithmetic,
)
from jaxrare.families.markov.questions.functional import groups_of
from jaxrare.families.markov.questions.measures import Earning, Filter, Measure, Part, Query, RewardUpTo, asking
from jaxrare.families.markov.questions.totals import EndlessError, Total, as_reward, is_plain_sum
from jaxrare.families.markov.solvers.answers import Solver, enclosures
from jaxrare.numerics.logs import LN10
from jaxrare.numerics.seeds import FIRST_PART
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.progress import Show
from jaxrare.trust.checks import OK, SUSPECT, TIME_LIMIT, UNRELIABLE, Checks, joined
from jaxrare.trust.stopping import DEFAULT_REL_ERROR
from jaxrare.trust.verdict import worst

MAX_SAMPLES, _LONGEST_TEXT = 64, 120
# Parts are estimated again if the whole is too wide, but not this many times more finely.
_FINEST = 30
# A part and one of its initial states.
Place = tuple[str, int]


def sampled_query(
    model: Chain | Rules, query: Query, solver: Solver, arguments: EstimateArguments, show: Show
) -> Estimate:
    query = _with_rewards_apart(model, query, solver)
    if query.single is None:
        return _Combination(model, query, solver, show).estimate(arguments)
    result = _sampled(model, query.single, solver, arguments, show)
    result = replace(result, verdict=verdict_on(query, result.verdict))
    holds = _threshold_holds(query, _enclosure(result), result.verdict)
    return replace(result, holds=holds, threshold=query.threshold, warnings=query.warnings + result.warnings)


def _sampled(
    model: Chain | Rules,
    measure: Measure,
    solver: Solver,
    arguments: EstimateArguments,
    show: Show,
) -> Estimate:
    unsolved = solver.unsolved.get(measure)
    try:
        return of_model(model, measure, arguments, show, unsolved)
    except EndlessError as error:
        return infinite_estimate(str(error), asking(measure), arguments)


def _with_rewards_apart(model: Chain | Rules, query: Query, solver: Solver) -> Query:
    """A reward that cannot be solved becomes the sum of its groups of terms, if they differ much in size."""
    if listing_of(model):
        return query
    parts, sums = dict[str, Part](), dict[str, Filter]()
    for name, (measure, text) in query.parts.items():
        earning: Any = measure
        if isinstance(measure, Total) and is_plain_sum(measure) and model.type == "dtmc":
            earning = RewardUpTo(as_reward(rules_of(model), measure.reward), measure.steps)
        is_unsolved = isinstance(earning, Earning) and measure in solver.unsolved
        if not is_unsolved or len(groups := groups_of(earning.reward)) == 1:
            parts[name] = Part(measure, text)
            continue
        names = [f"{name}.{number}" for number in range(len(groups))]
        for number, (each, group) in enumerate(zip(names, groups, strict=True), 1):
            parts[each] = Part(replace(earning, reward=group), f"{text}, terms of size {number} of {len(groups)}")
            solver.unsolved[parts[each].measure] = solver.unsolved[measure]._replace(measure=parts[each].measure)
        sums[name] = Filter("values", reduce(operator.add, (variable(each, REAL) for each in names)), constant(True))
    return replace(query, parts=parts, filters=sums | query.filters)


def _enclosure(result: Estimate) -> Enclosure:
    return Enclosure(*(from_log(each * LN10) for each in (result.log10_estimate, *result.log10_interval)))


def _better_founded(first: Estimate, again: Estimate) -> Estimate:
    """The narrower of two runs. A fault that either found stands, unless the second only ran out of time."""
    if again.verdict == first.verdict:
        kept = min(first, again, key=operator.attrgetter("rel_error"))
    elif again.stopped_by == TIME_LIMIT and again.paths < first.paths:
        kept = first
    else:
        kept = first if worst([first.verdict, again.verdict]) == first.verdict else again
    other = again if kept is first else first
    if other.stopped_by == TIME_LIMIT:
        kept = replace(kept, stopped_by=TIME_LIMIT)
    # A run that is not sound mostly finds too little, which says nothing.
    if not _is_above(other, kept) and not (other.verdict == OK and _is_above(kept, other)):
        return kept
    warning = f"Another run of the same parts gave {other.estimate:.4g}, which is more than chance explains."
    return replace(kept, verdict=worst([kept.verdict, SUSPECT]), warnings=[*kept.warnings, warning], holds=None)


def _is_above(one: Estimate, other: Estimate) -> bool:
    """Whether its whole interval is. The logs serve below the range of a float, and the values below 0."""
    return one.log10_interval[0] > other.log10_interval[1] or one.interval[0] > other.interval[1]


def _threshold_holds(query: Query, value: Enclosure, verdict: str) -> bool | None:
    if query.threshold is None or verdict != OK:
        return None
    with wide_arithmetic():
        return OPERATIONS[query.threshold.relation](value, exactly(query.threshold.bound)).truth


class _Combination:
    def __init__(self, model: Chain | Rules, query: Query, solver: Solver, show: Show) -> None:
        self._model, self._query, self._solver, self._show = model, query, solver, show
        self._evaluation, self._solved = Evaluation(query, model), dict[str, Values]()
        self._states, self._widest = 0, 0.0

    def estimate(self, arguments: EstimateArguments) -> Estimate:
        if arguments.keeps_paths or arguments.proposal is not None or arguments.keeps_proposal:
            raise InputError("A proposal and examples belong to one question. Ask for the parts one by one.")
        if arguments.needs_no_sample:
            self._solve_some()
        starts = range(start_count(self._model))
        places = [(name, start) for name in self._query.parts if name not in self._solved for start in starts]
        if len(places) > MAX_SAMPLES:
            advice = f" {several_starts(self._model)}." if len(starts) > 1 else ""
            raise LimitError(f"The property needs {len(places):,} estimates, and the limit is {MAX_SAMPLES}.{advice}")
        goal = arguments.rel_error or (
            DEFAULT_REL_ERROR if arguments.paths is None and arguments.time_limit is None else None
        )
        # For a product or a ratio, the parts' relative errors add in squares.
        finer = goal and goal / math.sqrt(len(self._query.parts) - len(self._solved)) / (1 + goal)
        result = self._joined(self._results(places, arguments, finer, 0), arguments)
        if goal and finer and result.stopped_by == "rel_error" and goal < result.rel_error < _FINEST * goal:
            finer *= 0.8 * min(goal / result.rel_error, 1) * min(self._widest / finer, 1)
            again = self._joined(self._results(places, arguments, finer, len(places)), arguments)
            result = _better_founded(result, again)
        if goal and result.rel_error > goal and result.stopped_by == "rel_error" and self._query.value.type != BOOL:
            warning = f"The parts met their goal, but the whole misses {goal:g}: it is a difference of close numbers."
            return replace(result, warnings=[*result.warnings, warning])
        return result

    def _solve_some(self) -> None:
        for name, part in self._query.parts.items():
            try:
                solution = self._solver.solve(self._model, part.measure)
            except LimitError:
                continue
            self._solved[name], self._states = enclosures(part.measure, solution), solution.states

    def _results(
        self, places: list[Place], arguments: EstimateArguments, goal: float | None, first: int
    ) -> dict[Place, Estimate]:
        """Each on its own random numbers. Where the intervals are simply put together, they share the risk."""
        risk = (1 - arguments.confidence) / (1 if self._evaluation.is_smooth else len(places))
        solver = self._solver if start_count(self._model) == 1 else Solver(0)
        results = dict[Place, Estimate]()
        for number, (name, start) in enumerate(places):
            own = arguments.for_part(len(places), len(places) - number)
            key = fold_in(arguments.key_data, FIRST_PART + first + number)
            own = replace(own, key=key, rel_error=goal, confidence=1 - risk)
            model, measure = at_start(self._model, start), self._query.parts[name].measure
            results[name, start] = _sampled(model, measure, solver, own, self._show)
        self._widest = max(result.rel_error for result in results.values())
        return results

    def _values(self, sampled: dict[Place, Enclosure]) -> tuple[Enclosure, bool | None]:
        parts = dict(self._solved)
        for (name, _), value in sampled.items():
            parts[name] = [*parts.get(name, []), value]
        return self._evaluation(parts)

    def _in_squares(self, sampled: dict[Place, Enclosure], hull: Enclosure) -> Enclosure:
        """Each part's interval moves the value down and up. As they are independent, those moves add in squares."""
        middles = {place: Enclosure(*[each.middle] * 3) for place, each in sampled.items()}
        moved = [self._values(middles | {place: each})[0] for place, each in sampled.items()]
        with wide_arithmetic():
            below = sum(((hull.middle - each.low) ** 2 for each in moved), Decimal(0)).sqrt()
            above = sum(((each.high - hull.middle) ** 2 for each in moved), Decimal(0)).sqrt()
            return Enclosure(hull.middle, max(hull.middle - below, hull.low), min(hull.middle + above, hull.high))

    def _joined(self, results: dict[Place, Estimate], arguments: EstimateArguments) -> Estimate:
        query, each = self._query, list(results.values())
        sampled = {place: _enclosure(result) for place, result in results.items()}
        value, holds = self._values(sampled)
        if self._evaluation.is_smooth and all(end.is_finite() for end in value):
            value = self._in_squares(sampled, value)
        verdict = verdict_on(query, worst([result.verdict for result in each] + [UNRELIABLE] * value.middle.is_nan()))
        holds = _threshold_holds(query, value, verdict) if query.threshold else holds if verdict == OK else None
        middle = Decimal("nan") if query.value.type == BOOL and holds is None else value.middle
        interval, log10_interval, width = ends_of(value)
        texts = [self._text(place) for place in results]
        warnings = [f"In {text}: {warning}" for text, x in zip(texts, each, strict=True) for warning in x.warnings]
        not_run = {name: reason for result in each for name, reason in result.checks.not_run.items()}
        ran = dict.fromkeys(name for result in each for name in result.checks.ran if name not in not_run)
        # The figures that describe one sample are those of the least precise.
        widest = max(each, key=operator.attrgetter("rel_error"))
        return replace(
            widest,
            estimate=float(middle),
            log10_estimate=log10_of(middle),
            interval=interval,
            log10_interval=log10_interval,
            confidence=float(arguments.confidence),
            rel_error=width,
            paths=sum(result.paths for result in each),
            hits=sum(result.hits for result in each),
            truncated=sum(result.truncated for result in each),
            steps=sum(result.steps for result in each),
            repetitions=None,
            stopped_by=TIME_LIMIT if any(result.stopped_by == TIME_LIMIT for result in each) else widest.stopped_by,
            partial=any(result.partial for result in each),
            verdict=verdict,
            warnings=query.warnings + warnings,
            checks=Checks(list(ran), not_run),
            coverage=joined(condition for result in each for condition in result.coverage),
            reason=f"Its {len(each) + len(self._solved)} parts were found apart, and their intervals joined.",
            exact=None,
            states_enumerated=max(self._states, *(result.states_enumerated for result in each)),
            history=[],
            seed=arguments.seed,
            key=tuple(arguments.key_data.tolist()),
            seconds={name: sum(result.seconds[name] for result in each) for name in widest.seconds},
            holds=holds,
            threshold=query.threshold,
            infinite=value.low.is_infinite() and value.low == value.high,
            parts=[
                PartEstimate(text, x.estimate, x.log10_estimate, x.interval, x.verdict, x.method)
                for text, x in zip(texts, each, strict=True)
            ],
            _run=None,
            _examples=None,
        )

    def _text(self, place: Place) -> str:
        text = textwrap.shorten(self._query.parts[place[0]].text, _LONGEST_TEXT, placeholder="...")
        return text if start_count(self._model) == 1 else f"{text} from initial state {place[1] + 1}"
