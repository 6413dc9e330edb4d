"""The search of one chain and question: repetitions that explore every margin, then some that focus on what
mattered.
"""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.coverage.ensemble import LOG_UNIT, ORDERS, Ensemble
from jaxrare.families.markov.coverage.potential import Focus
from jaxrare.families.markov.coverage.runner import EnsembleRepetition, EnsembleRunner, Limits, first_ensemble
from jaxrare.families.markov.coverage.space import Space
from jaxrare.families.markov.coverage.value_tree import Examples, fitted_tree
from jaxrare.hardware.clock import Clock
from jaxrare.numerics.logs import ZERO, exp, log_sum
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.runner import Settings
from jaxrare.runtime.budget import TimeLimit
from jaxrare.runtime.peers import gather, passed
from jaxrare.trust.checks import COVERED, NEGLIGIBLE, OPEN, UNREACHABLE, Condition

SIZE = 2048
# The repetitions of the two rounds that learn the value.
FOCUSING = (4, 8)
LONGEST_REPETITION = 3e10
# No amount of work in the search may exceed this share of a time limit.
SEARCH_SHARE = 0.5


@dataclass(frozen=True)
class _Tuning:
    # The most repetitions that explore, and their most work in rough nanoseconds; and the same while a condition is
    # open.
    first_repetitions: int = 2
    exploring: int = 8
    exploring_work: float = 4e9
    while_open: int = 16
    while_open_work: float = 2e10
    # The most work of the rounds that learn the value.
    focusing_work: float = 1.6e10
    # The value's share of the particles while exploring, and after.
    exploring_share: float = 0.3
    focused_share: float = 0.7
    # Focused repetitions follow a margin if this share of any repetition's gains came by a level of it with under 10^-2
    # visits, or if the paths that gained spent this share of their steps at its rare levels. Many margins may tell that
    # same thing, so only a few are followed for it.
    followed_order: int = 2
    followed_share: float = 0.01
    most_others: int = 4
    # Gains are hidden if they come by a level with under 10^-3 visits, this many times more often than by chance.
    hidden_order: int = 3
    enrichment: int = 20
    # The visits of a repetition to its nearest gap that show a wall there.
    wall: int = 10
    # The value is fitted to so many of the latest repetitions.
    most_example_repetitions: int = 8


_TUNING = _Tuning()


class Found(NamedTuple):
    """From the exploring repetitions: their mean, and for each margin the share of it that is `hidden` behind its
    levels.

    `unusual` is the share that passes through any level which most paths never see.
    """

    log_estimate: float
    hidden: np.ndarray
    unusual: float


class ChainSearch:
    """Its repetitions depend on `key_data` alone, so pilots and replications share them. Needs float64."""

    def __init__(self, make_space: Callable[[], Space], key_data: np.ndarray) -> None:
        self._make_space, self._key_data, self._lock = make_space, key_data, threading.RLock()
        self.exploring: list[EnsembleRepetition] = []
        self.focused: list[EnsembleRepetition] = []
        self._models: dict[tuple[int, int, bool], Ensemble] = {}
        self.is_too_long = False
        # Whether focusing lost a part of the event, so that later repetitions go on exploring.
        self._follows_all = False
        self.seconds = 0.0

    @cached_property
    def space(self) -> Space:
        return self._make_space()

    @property
    def work(self) -> float:
        return sum(each.work for each in self.exploring + self.focused)

    def explore(self, settings: Settings, clock: Clock, deadline: float) -> bool:
        """Whether there are repetitions to judge by."""
        with self._lock:
            while not self.is_too_long and (count := self._next_exploring(clock.limit)) and not passed(deadline):
                self.exploring += self._round(False, count, True, settings, clock, deadline)
            return bool(self.exploring)

    def _next_exploring(self, limit: TimeLimit) -> int:
        """The repetitions double while they are cheap, and a little longer while a condition is open."""
        if not (done := len(self.exploring)):
            return _TUNING.first_repetitions
        work = 2 * sum(each.work for each in self.exploring)
        if done < _TUNING.exploring and work <= limit.work(SEARCH_SHARE / 2, _TUNING.exploring_work):
            return done
        is_open = any(each.status == OPEN for each in self.conditions(self.found().log_estimate))
        return (
            done
            if is_open and done < _TUNING.while_open and work <= limit.work(SEARCH_SHARE, _TUNING.while_open_work)
            else 0
        )

    def focus(self, settings: Settings, clock: Clock, deadline: float) -> bool:
        """One more round that learns the value. False if there is to be none."""
        with self._lock:
            done, work = len(self.focused), sum(each.work for each in self.focused)
            first, second = FOCUSING
            is_affordable = work * (1 + second / first) <= clock.limit.work(SEARCH_SHARE, _TUNING.focusing_work)
            count = first if not done else 0
            if done == first and is_affordable:
                count = second
            if count and not passed(deadline):
                repetitions = self._round(True, count, True, settings, clock, deadline)
                if repetitions and not self._follows_all and _loses_a_part(repetitions, self.exploring):
                    self._follows_all = True
                    repetitions = self._round(True, count, True, settings, clock, deadline)
                self.focused += repetitions
            return len(self.focused) > done

    def confirm(self, count: int, settings: Settings, clock: Clock, deadline: float) -> bool:
        """So many more focused repetitions, which learn nothing. False if they could not be had."""
        with self._lock:
            more = self._round(True, count, False, settings, clock, deadline)
            self.focused += more
            return bool(more)

    def model(self, is_focused: bool) -> Ensemble:
        """With all that the repetitions so far have taught."""
        with self._lock:
            is_focused &= not self._follows_all
            teaching = [each for each in self.exploring + self.focused if each.examples is not None]
            if (key := (len(self.exploring), len(teaching), is_focused)) not in self._models:
                self._models[key] = _taught(first_ensemble(self.space), teaching, is_focused)
            return self._models[key]

    def found(self) -> Found:
        logs = np.array([each.log_estimate for each in self.exploring])
        log_total = float(log_sum(logs))
        weights = np.exp(logs - log_total) if log_total > ZERO else np.zeros(len(logs))
        causes = np.tensordot(weights, [each.causes for each in self.exploring], 1)
        orders = np.arange(ORDERS)
        is_hidden = (orders >= _TUNING.hidden_order) & (causes > _TUNING.enrichment * 10.0**-orders)
        return Found(log_total - math.log(len(logs)), np.sum(causes * is_hidden, axis=1), float(causes[:, 1:].sum()))

    def conditions(self, log_answer: float) -> list[Condition]:
        """Without any repetition, those that needed a search are open."""
        legend = self.space.legend
        conditions = list(legend.conditions)
        for side, number in enumerate(legend.sides):
            conditions[number] = replace(
                conditions[number], status=_status(self.exploring, side, legend.first_gaps[side], log_answer)
            )
        return conditions

    def _round(
        self, is_focused: bool, count: int, learns: bool, settings: Settings, clock: Clock, deadline: float
    ) -> list[EnsembleRepetition]:
        """None of them unless all end, since the long ones are not like the others."""
        started, first = clock.working(), len(self.focused if is_focused else self.exploring)
        # Every process runs the same repetitions, and must look at the time as often.
        devices = min(
            int(each) for (each,) in gather("devices", [min(len(settings.local_devices), _TUNING.first_repetitions)])
        )
        runner = EnsembleRunner(self.space, self.size, settings.local_devices[:devices], clock)
        keys = fold_in(fold_in(self._key_data, is_focused), first + np.arange(count))
        limits = Limits(settings.max_steps, clock.limit.work(SEARCH_SHARE, LONGEST_REPETITION), deadline)
        repetitions = runner.run(self.model(is_focused), keys, limits, learns)
        self.seconds += clock.working() - started
        if all(each.has_ended for each in repetitions):
            return repetitions
        self.is_too_long |= not passed(deadline)
        return []

    @property
    def size(self) -> int:
        """Fewer particles where each is very dear."""
        return SIZE if self.space.step_cost < 5000 else SIZE // 4


def hidden_share(repetition: EnsembleRepetition) -> float:
    """Of its gains: what came by levels that plain paths seldom see."""
    return float(repetition.causes[:, _TUNING.hidden_order :].sum())


def _loses_a_part(focused: Sequence[EnsembleRepetition], exploring: Sequence[EnsembleRepetition]) -> bool:
    """Whether the hidden part has halved, or the whole has fallen by a quarter."""
    log_unit = np.median([each.log_estimate for each in exploring])
    if log_unit == ZERO:
        return False

    def parts(repetitions: Sequence[EnsembleRepetition]) -> np.ndarray:
        shares = np.array([[1, hidden_share(each)] for each in repetitions])
        return shares * [[exp(min(each.log_estimate - log_unit, 100))] for each in repetitions]

    (whole, hidden), (wholes_before, hiddens_before) = parts(focused).mean(axis=0), parts(exploring).T
    # Of two repetitions, the higher is often far too high.
    whole_before, hidden_before = np.quantile(wholes_before, 0.5, method="lower"), np.median(hiddens_before)
    return bool(whole < 0.75 * whole_before or hidden + _TUNING.followed_share < hidden_before / 2)


def _taught(model: Ensemble, repetitions: Sequence[EnsembleRepetition], is_focused: bool) -> Ensemble:
    gaining = [each for each in repetitions if each.log_estimate > ZERO and each.examples][
        -_TUNING.most_example_repetitions :
    ]
    if len(gaining) < 2:
        return model
    # If only a few repetitions met a large part, both halves must have some of those.
    gaining.sort(key=lambda each: each.log_estimate)
    halves = ([each.examples for each in gaining[first::2] if each.examples] for first in (0, 1))
    one, other = (Examples(*(np.concatenate(parts, -1) for parts in zip(*half, strict=True))) for half in halves)
    causing = np.max([each.causes[:, _TUNING.followed_order :].sum(axis=1) for each in repetitions], axis=0)
    lingering = np.max([each.at_rare_levels for each in repetitions if each.examples], axis=0)
    is_followed = causing > _TUNING.followed_share
    others = np.argsort(np.where(is_followed, np.inf, -lingering), kind="stable")[: _TUNING.most_others]
    is_followed[others] |= lingering[others] > _TUNING.followed_share
    focus = Focus(
        np.argsort(~is_followed, kind="stable").astype(np.int32),
        np.int32(is_followed.sum() if is_focused else len(is_followed)),
        fitted_tree((one, other)),
        np.float64(_TUNING.focused_share if is_focused else _TUNING.exploring_share),
    )
    floor = exp(float(np.median([each.log_estimate + each.log_floor for each in gaining])) + LOG_UNIT)
    return replace(model, focus=focus, floor=np.float64(floor), explores=np.bool_(not is_focused))


def _status(repetitions: Sequence[EnsembleRepetition], side: int, first_gap: float, log_answer: float) -> str:
    """Splitting on a margin ends where the side holds, on a slope that leads to a weight too small to matter, or at a
    wall. One that ends at another gap each time, with weight to spare, has found no slope to follow.
    """
    if not repetitions:
        return OPEN
    gaps, counts, log_weights = np.array([[part[side] for part in each.approach] for each in repetitions]).T
    is_nearest = gaps == gaps.min()
    # As if the weight went on falling as in a normal tail.
    onward = first_gap / np.where(gaps < first_gap, first_gap - gaps, first_gap) if 0 < first_gap < np.inf else 1.0
    matters = log_weights * onward**2 > log_answer + np.array([each.log_floor for each in repetitions])
    if gaps.min() == 0:
        return COVERED if np.any(matters & is_nearest) else NEGLIGIBLE
    if np.sum(is_nearest & (counts >= _TUNING.wall) & matters) > 1:
        return UNREACHABLE
    return NEGLIGIBLE if 2 * matters.sum() <= len(repetitions) else OPEN
