"""A weighted ensemble (Huber and Kim, 1996): an unbiased estimate that needs no luck to take an unlikely step.

At each step every path takes all of its transitions at once, each with its share of the weight. The paths are then
thinned at random, so that their number stays bounded and every weight keeps its mean. Thinning favours paths in cells
that hold little weight. A path lies in several cells: by its distance to each alternative of the target, by the one or
two least likely steps that it has taken, and by the value of each variable. So a path that took a rare step is followed
for its own sake, even if the step brought it no nearer to the target.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrare.learning.spaces import LEVELS, Moves, Space
from jaxrare.learning.thinning import Cells, resampled, slot_of, value_cells
from jaxrare.models.questions.course import NEVER_STOPS
from jaxrare.models.totals import EndlessError
from jaxrare.numerics.logs import log
from jaxrare.runtime.peers import passed

# A step that is less likely than this starts a route of its own.
_RARE = 0.02
# Weights start this large, so that they can fall to about 1e-560 before they are lost.
_UNIT, _SMALLEST = 2.0**900, 1e-290
_ORDERS = 20
# No cell gets more than this share of the paths, so that an ensemble dies out when its weight has drained away.
_FULLEST_CELL = 1 / 32
# A cell that holds less than this share of the answer gets fewer paths in proportion.
_NEGLIGIBLE = 0.02
_SMALLEST_SHARE = 1 / 12
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class _Family(NamedTuple):
    """A way to sort paths into cells, and its `share` of them. Where its cells are many, it takes up to `most` times
    the ensemble's size, since a cell with fewer than a few paths soon loses them all.
    """

    share: float
    most: float


# By the distance and the time left; by the distance and the least likely step; by the two least likely steps, without
# and with the distance; and by each variable.
_FAMILIES = (_Family(0.35, 1.6), _Family(0.15, 1), _Family(0.1, 3), _Family(0.15, 1), _Family(0.25, 1))
_EMPTIEST_CELL = 1 / 128


class Routes(NamedTuple):
    """A row for each kind of rare step: the share of the answer whose least likely step it is, and one example.

    Steps are of a kind if they are about as likely, and change the variables in the same way.
    `by_order` shares out the answer anew: entry k has the paths whose two least likely steps together have a chance of
    about 10^-k.
    """

    share: np.ndarray
    chance: np.ndarray
    before: np.ndarray
    after: np.ndarray
    by_order: np.ndarray


class Sweep(NamedTuple):
    """The estimate is unbiased, unless paths were left `unfinished`. `work` is in rough nanoseconds.

    `shrinkage` is the first size over the size at which the estimate was gained, on average.
    """

    log_estimate: float
    steps: int
    work: float
    unfinished: int
    shrinkage: float
    routes: Routes


class _Paths(NamedTuple):
    """`kinds` and `chances` have two rows: a path's least likely step, and the next. The kind 0 is no step."""

    states: np.ndarray
    weight: np.ndarray
    time_left: np.ndarray
    kinds: np.ndarray
    chances: np.ndarray

    def take(self, index: np.ndarray) -> "_Paths":
        return _Paths(self.states.take(index, axis=0), *(column.take(index, axis=-1) for column in self[1:]))


def sweep(
    space: Space, size: int, words: np.ndarray, max_steps: int, work: float = math.inf, deadline: float = math.inf
) -> Sweep:
    """Follow up to about `size` paths at a time, until all have ended or a limit is reached."""
    return Ensemble(space, size, words).run(max_steps, work, deadline)


class Ensemble:
    """One sweep. Once the `full_work` is spent, it follows ever fewer paths, which costs variance but no bias."""

    def __init__(self, space: Space, size: int, words: np.ndarray, full_work: float = math.inf) -> None:
        self._random = random = np.random.default_rng(words)
        self._space, self._first_size, self._full_work, count = space, size, full_work, max(size // 4, 1)
        self.size, self._depth, self._gained_by_size = size, 0, 0.0
        states, weights = space.first_paths(count, random)
        count = len(weights)
        self.paths = _Paths(
            states,
            _UNIT * weights,
            np.full(count, (space.horizon or 1.0) if space.schedule is None else space.schedule.horizon),
            np.zeros((2, count), np.int64),
            np.full((2, count), _RARE),
        )
        self.gained, self.steps, self.work = 0.0, 0, 0.0
        self._cells = [Cells() for _ in _FAMILIES]
        self._gained_by_kind, self._gained_by_order = np.zeros(Cells.SLOTS), np.zeros(_ORDERS)
        self._examples: dict[int, tuple[float, np.ndarray, np.ndarray]] = {}
        self._has_example = np.zeros(Cells.SLOTS, bool)

    def run(self, max_steps: int, work: float, deadline: float) -> Sweep:
        """After a deadline, it can be run on."""
        while self._depth < max_steps and len(self.paths.weight) and self.work <= work:
            if self._depth % 256 == 255 and self.work > work / 20 and self.work > 2 * work * self.progress():
                break
            self.advance()
            self._depth += 1
            if self.work > self._full_work:
                self.size = round(self._first_size * max((self._full_work / self.work) ** 2, _SMALLEST_SHARE))
            if self._depth % 8 == 0 and passed(deadline):
                break
        log_estimate = float(log(self.gained)) - math.log(_UNIT)
        shrinkage = self._gained_by_size / self.gained if self.gained else 1.0
        return Sweep(log_estimate, self.steps, self.work, len(self.paths.weight), shrinkage, self.routes())

    def advance(self) -> None:
        moves = self._space.moves(self.paths.states)
        paths, chance = self.paths, moves.probability
        if moves.rates is not None:
            paths = self._in_time(paths, moves.rates) if moves.readings is None else self._on_course(paths, moves)
        if moves.rates is not None and self._space.horizon:
            # A step is unlikely too if it is the only way on, but comes far too slowly.
            chance = chance * np.minimum(moves.rates * self._space.horizon, 1)[moves.source]
        weight = paths.weight[moves.source] * moves.probability
        if len(paid := np.flatnonzero(moves.gain * weight)):
            earners = self._children(paths, moves, paid, weight[paid], chance[paid])
            self._gain(earners, earners.weight * moves.gain[paid])
        kept, factor = self._fewer(moves.goes_on & (weight > _SMALLEST), chance)
        self.steps += len(paths.weight)
        self.work += self._work_of(len(paths.weight), len(weight), len(kept))
        self.paths = self._children(paths, moves, kept, weight[kept] * factor, chance[kept])
        if len(kept):
            self.paths = self._thinned(self.paths)

    def progress(self) -> float:
        """The share of a time bound that has passed; 1 if there is none to tell by."""
        return 1 - float(self.paths.time_left.mean()) / self._space.horizon if self._space.horizon else 1.0

    def routes(self) -> Routes:
        kinds = [kind for kind in self._examples if self._gained_by_kind[kind]]
        chance, before, after = (np.array([self._examples[kind][part] for kind in kinds]) for part in range(3))
        total = self.gained or 1
        return Routes(self._gained_by_kind[kinds] / total, chance, before, after, self._gained_by_order / total)

    def _work_of(self, paths: int, moves: int, kept: int) -> float:
        operations, variables = self._space.operations, self._space.variables
        return 3e5 + operations * (1500 + paths) + moves * (40 + 3 * variables) + kept * (130 + 12 * variables)

    def _gain(self, paths: _Paths, gains: np.ndarray) -> None:
        self.gained += float(gains.sum())
        self._gained_by_size += float(gains.sum()) * self._first_size / self.size
        np.add.at(self._gained_by_kind, paths.kinds[0], gains)
        chance = np.where(paths.kinds > 0, paths.chances, 1.0).prod(axis=0)
        order = -np.log10(np.maximum(chance, 10.0 ** (1 - _ORDERS)))
        self._gained_by_order += np.bincount(order.astype(np.int64), gains, _ORDERS)

    def _in_time(self, paths: _Paths, rates: np.ndarray) -> _Paths:
        """The paths given that their next jump comes before the time is up."""
        exposure = rates * paths.time_left
        if self._space.weak:
            self._gain(paths, paths.weight * np.exp(-exposure))
        return self._delayed(paths, rates, -np.expm1(-exposure))

    def _on_course(self, paths: _Paths, moves: Moves) -> _Paths:
        """They gain what their stays are expected to earn, and go on given that those end within their limits."""
        schedule, rates = self._space.schedule, moves.rates
        assert schedule is not None and rates is not None and moves.readings is not None
        terms, stay = schedule.terms(np, paths.time_left, moves.readings), np.where(rates > 0, 1.0, np.inf)
        earned, in_time = (
            (terms.earned(np, stay), ~terms.ends(stay)) if self._space.is_discrete else terms.mean_earned(rates)
        )
        if np.any(earned == np.inf):
            raise EndlessError(NEVER_STOPS)
        if len(paid := np.flatnonzero(earned)):
            self._gain(paths.take(paid), paths.weight[paid] * earned[paid])
        if self._space.is_discrete:
            return paths._replace(weight=paths.weight * in_time, time_left=np.maximum(paths.time_left - 1, 0))
        return self._delayed(paths, rates, in_time)

    def _delayed(self, paths: _Paths, rates: np.ndarray, in_time: np.ndarray) -> _Paths:
        """Given that they jump `in_time`, whose chance that is."""
        # Neighbours are alike, so evenly spread draws lower the variance. Each one alone is uniform.
        spread = self._random.random() + _GOLDEN_RATIO * np.arange(len(rates))
        delay = -np.log1p(-(spread - np.floor(spread)) * in_time) / np.maximum(rates, 1e-300)
        return paths._replace(weight=paths.weight * in_time, time_left=np.maximum(paths.time_left - delay, 0))

    def _fewer(self, going_on: np.ndarray, chance: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The moves to follow, and a factor on their weights. A wide model offers too many rare ones for all."""
        kept = np.flatnonzero(going_on)
        rare = chance[kept] < _RARE
        stride = np.count_nonzero(rare) / (3 * self.size)
        if stride <= 1:
            return kept, 1.0
        marks = np.cumsum(rare) / stride + self._random.random()
        taken = ~rare | (np.floor(marks) > np.floor(marks - 1 / stride))
        return kept[taken], np.where(rare[taken], stride, 1.0)

    def _children(
        self, paths: _Paths, moves: Moves, taken: np.ndarray, weight: np.ndarray, chance: np.ndarray
    ) -> _Paths:
        children, after = paths.take(moves.source[taken]), moves.after.take(taken, axis=0)
        if len(rows := np.flatnonzero(chance < children.chances[1])):
            chance = chance[rows]
            kind = self._kinds(children.states.take(rows, axis=0), after.take(rows, axis=0), chance)
            first_kind, first_chance = children.kinds[0][rows], children.chances[0][rows]
            is_rarest = chance < first_chance
            children.kinds[0][rows] = np.where(is_rarest, kind, first_kind)
            children.kinds[1][rows] = np.where(is_rarest, first_kind, kind)
            children.chances[0][rows] = np.minimum(chance, first_chance)
            children.chances[1][rows] = np.maximum(chance, first_chance)
        return children._replace(states=after, weight=weight)

    def _kinds(self, before: np.ndarray, after: np.ndarray, chance: np.ndarray) -> np.ndarray:
        ways = self._space.ways_of_changing(before, after)
        kind = np.maximum(slot_of(np.log10(np.maximum(chance, 1e-300)).astype(np.int64), *ways), 1)
        for index in np.flatnonzero(~self._has_example[kind]):
            if not self._has_example[kind[index]]:
                self._has_example[kind[index]] = True
                self._examples[int(kind[index])] = float(chance[index]), before[index].copy(), after[index].copy()
        return kind

    def _thinned(self, paths: _Paths) -> _Paths:
        space = self._space
        share_left = paths.time_left / (space.horizon or 1.0)
        outlasting = space.weak and space.horizon
        levels = (share_left[None] * LEVELS).astype(np.int64) if outlasting else space.levels(paths.states)
        level, moment = levels.min(axis=0), (share_left * (space.time_cells - 0.01)).astype(np.int64)
        ways = ((levels + (2 * LEVELS + 1) * np.arange(len(levels))[:, None]) * space.time_cells + moment) % Cells.SLOTS
        values = value_cells(paths.states[:, : space.variables], space.start[0, : space.variables])
        routes = slot_of(level, paths.kinds[0]), slot_of(*paths.kinds), slot_of(level, *paths.kinds)
        sortings = ways, *(route[None] for route in routes), values

        # A sum has no bound on what one path may earn, so none of its cells is negligible.
        floor = max(_NEGLIGIBLE * self.gained if space.is_probability else 0, _SMALLEST)
        density = np.zeros(len(level))
        for cells, places, family in zip(self._cells, sortings, _FAMILIES, strict=True):
            thinness = cells.thinness(places, paths.weight, floor)
            occupied = max(np.sum(thinness * paths.weight), 1e-9)
            per_cell = min(max(family.share / occupied, _EMPTIEST_CELL), family.most / occupied, _FULLEST_CELL)
            density += thinness * self.size * per_cell
        likeness = (level << 36) | (slot_of(*values) << 16) | (share_left * 65535).astype(np.int64)
        chosen, weight = resampled(paths.weight, density, likeness, self._random)
        return paths.take(chosen)._replace(weight=weight)
