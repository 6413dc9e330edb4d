"""The search of a function: subset simulation of the whole event, and along each branch that may hide a part."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxrare.families.static.coverage.branches import ENTRY, OPERAND, SIDE, WHOLE, Branch
from jaxrare.families.static.coverage.function import Function
from jaxrare.families.static.coverage.listing import Evaluator, Listed, listed_branches, paired, within_test
from jaxrare.families.static.coverage.subset import (
    ARRIVED,
    INVALID,
    MOST_MOVES,
    NEGLIGIBLE,
    RUNNING,
    STALLED,
    SubsetRun,
    SubsetRunner,
    Task,
    pilot_task,
)
from jaxrare.families.static.jaxprs import Source
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device
from jaxrare.numerics.logs import ZERO, log
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.peers import gather, passed
from jaxrare.trust import checks
from jaxrare.trust.checks import Condition

# A part with less than this share of the answer is negligible. Estimates are good to a factor of two or three.
LOG_NEGLIGIBLE = math.log(1e-4)
# Tempering takes steps in proportion to the root of the inputs, so beyond so many the search is not inflated.
MOST_INPUTS = 1000
# The particles of a population and their moves, by the rough nanoseconds that one evaluation of every branch takes.
_SIZES = {(512, MOST_MOVES): 2e4, (256, MOST_MOVES): 2e5, (128, MOST_MOVES // 2): math.inf}


@dataclass(frozen=True)
class _Tuning:
    # No part is followed below the range of a float.
    log_smallest: float = -750.0
    # An expectation's payoff has no bound, so its branches are followed to this probability.
    log_rarest_payoff: float = -70.0
    # A population that starts far out has this many times the inputs' deviations.
    inflation: float = 3.0
    # Branches are searched so many at a time. After the first so many, those that the event's sample takes are skipped.
    batch: int = 8
    always_searched: int = 32
    seen: int = 4
    # In rough nanoseconds.
    ample_work: float = 1e10
    most_work: float = 6e10
    # With more, the branches stay open.
    most_branches: int = 20_000
    # The parts that matter are run again, up to this many times in all and for each.
    repeats: int = 16
    most_repeats: int = 3
    # Estimates of one part disagree if they are this far apart.
    log_disagreement: float = math.log(10)
    # So many particles of each part show which branches it takes.
    shown: int = 32


_TUNING = _Tuning()


class Part(NamedTuple):
    """A part of the event: that within a branch which is written at `source`, or all that a search of the whole
    finds. It `is_rare` if its branch is, and leads a population another way than the whole function does.
    """

    subset_run: SubsetRun
    source: Source | None
    is_rare: bool = False


def tasks_for_whole(function: Function) -> list[Task]:
    """As the function leads, and from far out, which finds a wide region whatever the function shows."""
    inflations = (1.0, _TUNING.inflation) if function.size <= MOST_INPUTS else (1.0,)
    return [pilot_task(Branch(), inflation=each) for each in inflations]


def log_floor_for(xp: Any, function: Function, log_largest: Any) -> Any:
    """Where a population gives up, once the largest part is known."""
    if not function.is_probability:
        return _TUNING.log_rarest_payoff
    return xp.maximum(log_largest + LOG_NEGLIGIBLE, _TUNING.log_smallest)


class FunctionSearch:
    """Made at once, from `key_data` alone. It has the `parts` of the event that matter, and has `finished` unless the
    time ran out. `invalid` is a subset run to the inputs at which the function is not valid, if there are any.
    """

    def __init__(
        self,
        function: Function,
        key_data: np.ndarray,
        devices: Sequence[Device],
        clock: Clock,
        deadline: float,
    ) -> None:
        self._most_work = clock.limit.work(1, _TUNING.most_work)
        self.evaluator, self._key_data, self._deadline = Evaluator(function, clock), key_data, deadline
        self.parts, self._statuses, self._subset_runs = list[Part](), list[tuple[Source, str]](), list[SubsetRun]()
        with np.errstate(all="ignore"):
            listed = self._listed()
            self.size, self.moves = next(
                size for size, most in _SIZES.items() if (1 + len(listed)) * self.evaluator.cost < most
            )
            # Every process runs the same search, and must look at the time as often.
            count = min(int(each) for (each,) in gather("devices", [min(len(devices), _TUNING.batch)]))
            self._subsets = SubsetRunner(self.size, self.moves, devices[:count], clock)
            self._search_whole()
            self._search_branches(listed)
            self.invalid = self._to_invalid()
            self._sharpen()
        self.finished = not passed(deadline)

    @property
    def function(self) -> Function:
        return self.evaluator.function

    @property
    def log_largest(self) -> float:
        return max((part.subset_run.log_estimate for part in self.parts), default=ZERO)

    def log_payoffs(self, scores: np.ndarray) -> np.ndarray:
        """At points of the event."""
        if self.function.is_probability:
            return np.zeros(len(scores))
        return log(-self.evaluator(Branch(), scores).shortfall)

    def conditions(self, lacking: Sequence[Part] = ()) -> list[Condition]:
        """Those of the parts that a sample is `lacking` are open."""
        statuses = self._statuses + [(part.source, checks.OPEN) for part in lacking if part.source]
        return checks.joined(Condition(source.text, source.line, status) for source, status in statuses)

    def _listed(self) -> list[Listed]:
        sites = self.evaluator.sites
        self._statuses += [(source, checks.OPEN) for source in self.evaluator.unseen]
        is_too_wide = sum(site.size for site in sites) > _TUNING.most_branches
        self._statuses += [(site.source, checks.OPEN if is_too_wide else checks.NEGLIGIBLE) for site in sites]
        return (
            listed_branches(self.evaluator, np.random.default_rng(self._key_data)) if sites and not is_too_wide else []
        )

    def _run(self, tasks: Sequence[Task], log_floor: float | None = None) -> list[SubsetRun]:
        if log_floor is None:
            log_floor = log_floor_for(np, self.function, self.log_largest)
        keys = fold_in(self._key_data, len(self._subset_runs) + np.arange(len(tasks)))
        subset_runs = self._subsets.run(self.function, tasks, keys, log_floor, self._deadline)
        self._subset_runs += subset_runs
        return list(subset_runs)

    def _search_whole(self) -> None:
        subset_runs = self._run(tasks_for_whole(self.function))
        self.parts += [Part(subset_run, None) for subset_run in subset_runs if subset_run.log_estimate > ZERO]
        if not self.parts and subset_runs[-1].end == STALLED:
            # A function that is flat may still fail farther out.
            (subset_run,) = self._run([pilot_task(Branch(), inflation=_TUNING.inflation**2)])
            self.parts += [Part(subset_run, None)] * (subset_run.log_estimate > ZERO)

    def _search_branches(self, listed: list[Listed]) -> None:
        waiting, stalled, searched, compared, negligible = listed, list[Listed](), 0, 0, Counter[Source]()
        places = {site.source: place for place, site in enumerate(self.evaluator.sites)}
        while waiting and not passed(self._deadline):
            if (work := sum(each.evaluations for each in self._subset_runs) * self.evaluator.cost) > self._most_work:
                break
            if searched >= _TUNING.always_searched and compared < len(self.parts):
                waiting, compared = self._not_seen(waiting, self.parts[compared:]), len(self.parts)
                # The parts of a later operation often show the branches that lead into it.
                waiting.sort(key=lambda each: -places[each.source])
            batch, waiting, searched = waiting[: _TUNING.batch], waiting[_TUNING.batch :], searched + _TUNING.batch
            for each, subset_run in zip(batch, self._run_branches(batch), strict=True):
                if subset_run.end == ARRIVED:
                    self.parts.append(Part(subset_run, each.source, each.is_rare and not each.is_idle))
                    waiting = self._with_pairs(waiting, each, subset_run, listed)
                if (status := self._status(subset_run, listed)) == checks.OPEN and each.kind == ENTRY:
                    # An index has no slope of its own, but another branch may lead to the entry.
                    stalled.append(each)
                else:
                    self._statuses.append((each.source, status))
                negligible[each.source] += subset_run.end == NEGLIGIBLE
            if work > min(_TUNING.ample_work, self._most_work / 3):
                # The elements of one operation come nearest first, so those that are left are farther out still.
                waiting = [each for each in waiting if negligible[each.source] < _TUNING.always_searched]
        self._statuses += [(each.source, checks.OPEN) for each in waiting + self._not_seen(stalled, self.parts)]

    def _with_pairs(
        self, waiting: list[Listed], side: Listed, subset_run: SubsetRun, listed: list[Listed]
    ) -> list[Listed]:
        """A rare side that matters may be reached in several ways, of which one population finds only the nearest.

        So each branch within its test is searched together with it. An idle one need then not be searched alone.
        """
        is_single_side = side.is_rare and side.kind == SIDE and side.task.branch.another == WHOLE
        if not is_single_side or subset_run.log_estimate < self.log_largest + LOG_NEGLIGIBLE:
            return waiting
        within = within_test(self.evaluator, side, listed, np.random.default_rng(self._key_data))
        idle = {id(each) for each in within if each.is_idle}
        return [each for each in waiting if id(each) not in idle] + [paired(each, side) for each in within]

    def _run_branches(self, branches: Sequence[Listed]) -> list[SubsetRun]:
        """One that stalls is tried again from far out, and the run that gets nearer is kept."""
        subset_runs = self._run([each.task for each in branches])
        stalled = [place for place, subset_run in enumerate(subset_runs) if subset_run.end == STALLED]
        inflated = self._run(
            [branches[place].task._replace(inflation=np.float64(_TUNING.inflation)) for place in stalled]
        )
        for place, subset_run in zip(stalled, inflated, strict=True):
            if subset_run.end != STALLED or self._distance_left(subset_run) < self._distance_left(subset_runs[place]):
                subset_runs[place] = subset_run
        return subset_runs

    def _distance_left(self, subset_run: SubsetRun) -> float:
        return float(np.median(self.evaluator.distances([subset_run.task], subset_run.scores)))

    def _not_seen(self, waiting: list[Listed], parts: Sequence[Part]) -> list[Listed]:
        """Those that the `parts` seldom take. The others are covered by them."""
        mattering = [part for part in parts if part.subset_run.log_estimate > self.log_largest + LOG_NEGLIGIBLE / 2]
        if not mattering or not waiting:
            return waiting
        scores = np.vstack(
            [evenly_chosen(part.subset_run.scores, _TUNING.shown) for part in mattering[: _TUNING.batch]]
        )
        is_seen = np.sum(self.evaluator.distances([each.task for each in waiting], scores) == 0, axis=1) >= _TUNING.seen
        self._statuses += [(each.source, checks.COVERED) for each, seen in zip(waiting, is_seen, strict=True) if seen]
        return [each for each, seen in zip(waiting, is_seen, strict=True) if not seen]

    def _status(self, subset_run: SubsetRun, listed: Sequence[Listed]) -> str:
        """A plateau hides nothing unless taking a further branch would lead off it."""
        if subset_run.end == RUNNING:
            return checks.OPEN
        if subset_run.end == NEGLIGIBLE or ZERO < subset_run.log_estimate < self.log_largest + LOG_NEGLIGIBLE:
            return checks.NEGLIGIBLE
        if subset_run.end == ARRIVED or subset_run.task.branch.another != WHOLE:
            # A pair that stalls is no way to its side, which has been reached.
            return checks.COVERED
        branch, scores = subset_run.task.branch, evenly_chosen(subset_run.scores, 4)
        others = np.array([each.task.branch.number for each in listed if each.kind in (SIDE, OPERAND)])[:, None]
        here = self.evaluator(branch, scores)
        if len(others):
            alone = self.evaluator(Branch(others), scores)
            both = self.evaluator(branch._replace(another=others), scores)
            lowers_shortfall = (here.violation == 0) & (here.shortfall >= 0) & (both.shortfall < here.shortfall)
            lowers_violation = both.violation < alone.violation + 0.999 * here.violation
            if np.any((lowers_shortfall | (lowers_violation & (here.violation > 0))) & (others != branch.number)):
                return checks.OPEN
        return checks.UNREACHABLE if here.violation.min() > 0 else checks.COVERED

    def _to_invalid(self) -> SubsetRun | None:
        if not any(subset_run.was_invalid for subset_run in self._subset_runs):
            return None
        subset_runs = self._run(
            [pilot_task(Branch(INVALID), inflation=each) for each in (1.0, _TUNING.inflation)], _TUNING.log_smallest
        )
        return next((subset_run for subset_run in subset_runs if subset_run.log_estimate > ZERO), None)

    def _sharpen(self) -> None:
        """The parts that matter follow their schedules again, which gives more particles and a better estimate."""
        self.parts = [part for part in self.parts if part.subset_run.log_estimate > self.log_largest + LOG_NEGLIGIBLE]
        if len(self.parts) <= 2:
            return
        for place, part in enumerate(self.parts):
            # A search of the whole is the likeliest to have had luck, and there are few of them.
            repeats = (
                min(_TUNING.repeats // len(self.parts), _TUNING.most_repeats) if part.source else _TUNING.most_repeats
            )
            if not repeats or passed(self._deadline):
                continue
            own = [part.subset_run, *self._run([part.subset_run.task] * repeats)]
            # A population that meets another part by luck can be far too high. The mean would not do, and the median
            # needs more populations once luck has shown.
            if np.ptp([each.log_estimate for each in own if each.log_estimate > ZERO]) > _TUNING.log_disagreement:
                own += self._run([part.subset_run.task] * (2 * repeats))
            log_estimate = float(np.median([each.log_estimate for each in own if each.log_estimate > ZERO]))
            scores = np.vstack([each.scores for each in own if each.log_estimate > ZERO])
            self.parts[place] = part._replace(
                subset_run=part.subset_run._replace(log_estimate=log_estimate, scores=scores)
            )


def evenly_chosen(scores: np.ndarray, count: int) -> np.ndarray:
    """Neighbours are relatives, so these are nearly independent."""
    return scores[:: max(len(scores) // count, 1)][:count]
