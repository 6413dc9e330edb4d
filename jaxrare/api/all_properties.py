"""Every property of a model, at every value of some constants."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from jaxrare.api.answers import Answer, answers_text
from jaxrare.api.arguments import LAST_MOMENT, EstimateArguments
from jaxrare.api.estimate import as_asked, by_sampling, by_solving, meets_goal
from jaxrare.api.estimate_result import Estimate
from jaxrare.api.exact import Exact, exact_of
from jaxrare.api.load import Constants, ModelSource, load
from jaxrare.families.markov.analysis.listing import DEFAULT_MAX_STATES
from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.models.origin import origin_of
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.questions.measures import Query
from jaxrare.families.markov.readers.properties.meaning import properties_of, read_property
from jaxrare.families.markov.readers.questions import Question, markov_chain, query_of
from jaxrare.families.markov.solvers.answers import BEFORE_SAMPLING, THOROUGH, Effort, Solver
from jaxrare.report.text import preformatted
from jaxrare.runtime.errors import InputError, LimitError, as_scalar, shown, whole_number
from jaxrare.runtime.files import PathLike, write_png
from jaxrare.runtime.peers import interrupted, peers, together
from jaxrare.runtime.progress import Show, progress_bar
from jaxrare.runtime.report import Report

MAX_POINTS = 10_000
Sweep = Mapping[str, Sequence[Any]] | None


@dataclass(frozen=True)
class Answers(Report):
    """In the order of the properties, and then of the `swept` constants' values."""

    swept: list[str]
    answers: list[Answer]
    partial: bool = False

    def __str__(self) -> str:
        return answers_text(self.answers, self.swept, self.partial)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return preformatted(str(self))

    def figure(self, *, size: tuple[float, float] | None = None, axes: Any = None) -> Any:
        """A panel for each property, against the first swept constant that it depends on. It is a new Matplotlib figure
        of this `size` in inches, or that of your `axes`.
        """
        from jaxrare.api.figures import curves_figure
        from jaxrare.report.axes import Canvas

        return curves_figure(Canvas(size, axes), self.answers)

    def plot(self, path: PathLike) -> None:
        """Draw the figure as a PNG file."""
        write_png(self.figure(), path)


class _Asked(NamedTuple):
    """`question` reads the property again."""

    row: Answer
    query: Query
    question: object


@dataclass
class Table:
    """The answers so far. A listing serves for as long as the constants that shape the model stay the same."""

    model: ModelSource
    question: Question
    const: Constants
    sweep: Sweep
    loading: Mapping[str, Any]
    _rows: dict[tuple[str, str], Answer] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._values = {name: list(map(as_scalar, values)) for name, values in (self.sweep or {}).items()}
        for name in (name for name, values in self._values.items() if not values or name in (self.const or {})):
            raise InputError(f"The constant {shown(name)} needs either one value, or a sweep that is not empty.")
        self._points = math.prod(map(len, self._values.values()))
        if self._points > MAX_POINTS:
            raise LimitError(f"The sweep has {self._points:,} points, and the limit is {MAX_POINTS:,}.")

    def answers(self, cut_short: bool = False) -> Answers:
        rows = list(self._rows.values())
        position = {name: place for place, name in enumerate(dict.fromkeys(row.name for row in rows))}
        return Answers(list(self._values), sorted(rows, key=lambda row: position[row.name]), cut_short or interrupted())

    def solved(self, max_states: int = DEFAULT_MAX_STATES) -> Answers:
        for model, asked, solver, _ in self._each_point(whole_number("max_states", max_states, 0), THOROUGH):
            for row, query, _ in asked:
                self._record(row, partial(_exactly, model, query, solver))
        return self._finished()

    def estimated(self, arguments: EstimateArguments, show: Show) -> Answers:
        """At each point, what can be solved comes first. The others share that point's part of the time."""
        arguments.check()
        for model, asked, solver, points_left in self._each_point(int(arguments.max_states), BEFORE_SAMPLING):
            solver.limit = arguments.limit
            unsolved = list[_Asked]()
            for each in asked:
                if (
                    arguments.sensitivities
                    or not self._record(each.row, partial(_solved, model, each, solver, arguments))
                    or (
                        isinstance(found := self._rows[_key(each.row)].result, Estimate)
                        and not meets_goal(found, arguments)
                    )
                ):
                    unsolved.append(each)
            at_this_point = arguments.for_part(self._points, points_left)
            for number, (row, query, question) in enumerate(unsolved):
                own = at_this_point.for_part(len(unsolved), len(unsolved) - number)
                if not interrupted() and arguments.seconds_left != LAST_MOMENT:
                    run = partial(_answered, model, query, solver, show)
                    self._record(row, partial(as_asked, model, question, own, run))
        return self._finished()

    def _record(self, row: Answer, find: Callable[[], Exact | Estimate | None]) -> bool:
        try:
            if (result := find()) is None:
                return False
            self._rows[_key(row)] = Answer(row.name, row.property, row.const, result)
        except InputError as error:
            self._rows[_key(row)] = Answer(row.name, row.property, row.const, None, str(error))
        return True

    def _finished(self) -> Answers:
        rows = list(self._rows.values())
        if all(row.refused for row in rows):
            reasons = list(dict.fromkeys(str(row.refused) for row in rows))
            raise InputError(reasons[0] if len(reasons) == 1 else f"Nothing could be answered. {' '.join(reasons[:5])}")
        return self.answers()

    def _each_point(self, max_states: int, effort: Effort) -> Iterator[tuple[Chain | Rules, list[_Asked], Solver, int]]:
        """The model, what is new to ask of it, its solver, and the points that are left."""
        shape, chain = None, None
        for number, values in enumerate(itertools.product(*self._values.values())):
            point = dict(zip(self._values, values, strict=True))
            try:
                model = markov_chain(load(self.model, const={**(self.const or {}), **point}, **self.loading))
            except InputError as error:
                self._rows["", repr(point)] = Answer("", "the model", point, None, str(error))
                continue
            shaping = {name: value for name, value in point.items() if name in origin_of(model).shaping}
            solver = Solver(max_states, effort, chain=chain if shaping == shape else None)
            yield model, list(self._asked(model, point)), solver, self._points - number
            shape, chain = shaping, solver.chain

    def _asked(self, model: Chain | Rules, point: dict[str, Any]) -> Iterator[_Asked]:
        listed = properties_of(model)
        by_name = self.question is None and bool(listed)
        if not by_name:
            text = self.question if self.question is not None else model.question
            text = text if isinstance(text, str) else type(text).__name__
            listed = {text: listed[text]} if text in listed else {"1": " ".join(text.split())}
        for name, text in listed.items():
            try:
                query = query_of(model, read_property(name, model, by_name=True) if by_name else self.question)
            except InputError as error:
                # A refusal that every point repeats is listed once.
                if all((row.name, row.refused) != (name, str(error)) for row in self._rows.values()):
                    self._rows[name, repr(point)] = Answer(name, text, point, None, str(error))
                continue
            read = origin_of(model).shaping | query.constants
            row = Answer(name, text, {each: value for each, value in point.items() if each in read}, None)
            if (name, repr(row.const)) not in self._rows:
                self._rows[name, repr(row.const)] = Answer(
                    name, text, row.const, None, "The time ran out before its turn."
                )
                yield _Asked(row, query, name if by_name else self.question)


def _key(row: Answer) -> tuple[str, str]:
    return row.name, repr(row.const)


def _solved(model: Chain | Rules, asked: _Asked, solver: Solver, arguments: EstimateArguments) -> Estimate | None:
    found = by_solving(model, asked.query, solver, arguments)
    return found and as_asked(model, asked.question, arguments, lambda _: found)


def _answered(model: Chain | Rules, query: Query, solver: Solver, show: Show, arguments: EstimateArguments) -> Estimate:
    """The solver remembers what it has solved or given up on."""
    found = by_solving(model, query, solver, arguments)
    return (
        found if found and meets_goal(found, arguments) else by_sampling(model, query, solver, arguments, show, found)
    )


def _exactly(model: Chain | Rules, query: Query, solver: Solver) -> Exact:
    return exact_of(solver.answer(model, query), query)


def exact_all(
    model: ModelSource,
    question: Question = None,
    *,
    properties: PathLike | None = None,
    const: Constants = None,
    sweep: Sweep = None,
    type: str | None = None,
    start: object = None,
    max_states: int = DEFAULT_MAX_STATES,
) -> Answers:
    """Solve every property of a Markov chain, from one listing. One that is refused does not stop the rest.

    Args:
        model, properties, const, type, start: as for `load`.
        question: in place of all the properties, just this one.
        sweep: for each of some constants, its values. Every combination is answered.
        max_states: as for `exact`.
    """
    return Table(model, question, const, sweep, {"properties": properties, "type": type, "start": start}).solved(
        max_states
    )


@together()
def estimate_all(
    model: ModelSource,
    question: Question = None,
    *,
    key: object,
    properties: PathLike | None = None,
    const: Constants = None,
    sweep: Sweep = None,
    type: str | None = None,
    start: object = None,
    progress: bool = False,
    **settings: Any,
) -> Answers:
    """As `exact_all`, but each answer is that of `estimate`, whose other arguments are the `settings`.

    `time_limit` covers them all. Every answer uses the same `key`.
    """
    table = Table(model, question, const, sweep, {"properties": properties, "type": type, "start": start})
    with progress_bar(progress and peers().rank == 0, first="planning") as show:
        return table.estimated(EstimateArguments(key, **settings), show)
