"""The orders in which the events of a tree without repair can fail, a layer of states for each failure.

Where a layer would be too wide, its less promising states are thinned out at random, and those that stay stand in for
them. Time is uniformised: a state has a chance for each number of ticks at which nothing happened.
"""

import itertools
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import pdtrc

from jaxrare.families.fault_trees.solvers.promise import Promise
from jaxrare.families.fault_trees.state import Relevance
from jaxrare.families.fault_trees.translation import INSTANT, Translation
from jaxrare.families.markov.analysis.arrays import array_rules
from jaxrare.families.markov.analysis.exploration import fired
from jaxrare.families.markov.expressions.program import compile_program
from jaxrare.families.markov.models.rules import variables_of
from jaxrare.numerics.rows import distinct_rows
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

_DOING = "Following the tree's failures"
# The operations for one layer, and the bounds on its states.
_LAYER_WORK, _NARROWEST, _WIDEST = 1e8, 32, 20_000
# Even if there is room, a state is thinned if its merit is under the first share of what has been found, or under the
# second of the heaviest so far. So few states are all kept, if none has been thinned yet.
_NEGLIGIBLE, _LIGHT, _FEW = 1e-9, 0.2, 64
_MOST_TICKS, SMALLEST = 2000, 1e-280
_BATCH = 8192


class Layer(NamedTuple):
    """`chances` has a row for each number of idle ticks, and a column for each state. The rest is for its transitions.

    One leads to the state `kept` of the next layer, which counts `boost` times; or to a state that was dropped; or
    else to the `ended` state with that number, in which the top has failed. `flow` is its chance within the time.
    """

    chances: np.ndarray
    staying: np.ndarray
    is_instant: bool
    ticks: int
    source: np.ndarray
    transition: np.ndarray
    step: np.ndarray
    flow: np.ndarray
    kept: np.ndarray
    boost: np.ndarray
    ended: np.ndarray


class LatticeRepetition(NamedTuple):
    """`chance` is that of the top's failure. It is exact unless the repetition `is_thinned`, and else unbiased.

    No state that was kept by luck can have added more than the `heaviest`. `steps` counts the transitions.
    """

    chance: float
    is_thinned: bool
    heaviest: float
    steps: int
    work: float
    layers: list[Layer]


class Lattice:
    """Layers of the `usual_width` take about a tenth of a second each."""

    def __init__(self, translation: Translation, time: float, budget: Budget) -> None:
        self.translation, rules = translation, translation.rules
        if not translation.happenings:
            raise LimitError("No event of a module can fail.")
        self.rate = sum(event.rate for event in translation.tree.events.values()) or 1.0
        self.mean = self.rate * time
        if self.mean > _MOST_TICKS:
            raise LimitError(f"{_DOING} would take too long: some events are fast beside the time.")
        self._idle = np.arange(math.ceil(self.mean + 7 * math.sqrt(self.mean)) + 4)
        self.arrays, self._promise = array_rules(rules), Promise(translation, time, budget)
        self._events, self._advances = map(np.array, zip(*translation.happenings, strict=True))
        relevance = Relevance(translation.state, first_failure=True)
        self._open = compile_program([relevance.open[each.event] for each in translation.happenings])
        self._top = compile_program([translation.state.failed[translation.tree.top]])
        # For each transition.
        self._operations = self._promise.operations + self._top[0].operations + 10 * len(variables_of(rules))
        for_a_state = len(self._events) * (self._operations + 4 * len(self._idle))
        self.usual_width = int(np.clip(_LAYER_WORK / for_a_state, _NARROWEST, _WIDEST))

    def repeat(
        self,
        random: np.random.Generator,
        width: int,
        budget: Budget,
        only: Collection[int] | None = None,
        keeps_layers: bool = False,
    ) -> LatticeRepetition:
        """With `only` some events able to fail by themselves, if they are given."""
        states, arriving = self.arrays.start[None].astype(np.int16), (self._idle == 0)[:, None].astype(float)
        layers, found, is_thinned, heaviest, steps, work = list[Layer](), 0.0, False, 0.0, 0, 0.0
        # The first layers draw the events with a chance, which takes no tick.
        for depth in itertools.count(-len(self.translation.undrawn)):
            ticks, is_instant = max(depth, 0), depth < 0
            source, transition, after, step = self._moves(states, is_instant, only)
            layer_work = self._operations * (3000 + len(source)) + 4 * len(self._idle) * len(source)
            budget.spend(layer_work, _DOING)
            work += layer_work
            staying = np.zeros(len(states)) if is_instant else np.maximum(1 - np.bincount(source, step, len(states)), 0)
            for idle in self._idle[1:]:
                arriving[idle] += staying * arriving[idle - 1]
            flow = step * (self.in_time(ticks + (not is_instant)) @ arriving)[source]

            states, successor = distinct_rows(after)
            has_failed, promise = self._judged(states)
            mass = np.bincount(successor, flow, len(states))
            found, steps = found + mass[has_failed].sum(), steps + len(source)
            merit = np.where(has_failed, 0, mass * promise)
            is_few = not heaviest and np.count_nonzero(merit) <= min(width, _FEW)
            negligible = 0.0 if is_few else max(_NEGLIGIBLE * found, _LIGHT * heaviest)
            keeping, is_kept, sure_from = _thinned(merit, width, negligible, random)
            is_thinned |= merit[keeping < 1].sum() > 1e3 * _NEGLIGIBLE * found
            heaviest = max(heaviest, sure_from)

            kept = np.where(is_kept, np.cumsum(is_kept) - 1, -1)[successor]
            boost = np.where(kept >= 0, 1 / np.maximum(keeping[successor], SMALLEST), 0)
            ended = np.where(has_failed[successor], successor, -1)
            layer = Layer(arriving, staying, is_instant, ticks, source, transition, step, flow, kept, boost, ended)
            layers += [layer] * keeps_layers
            if not is_kept.any():
                break
            states, arriving = states[is_kept], (_onward(layer, int(is_kept.sum())).T @ arriving.T).T.copy()
        return LatticeRepetition(float(found), bool(is_thinned), heaviest, steps, work, layers)

    def slopes(self, repetition: LatticeRepetition) -> np.ndarray:
        """For each element, the derivative of the chance in the log of its rate, or of its own chance."""
        tree, later = self.translation.tree, np.zeros((len(self._idle), 0))
        own_chances = np.array([tree.events[event].chance or 0.0 for event in self._events])
        # The derivative of the log of each transition's rate.
        scores = np.where(self._advances, 1.0, -own_chances / np.maximum(1 - own_chances, SMALLEST))
        slopes = np.zeros(len(tree))
        for layer in reversed(repetition.layers):
            # For each transition and then each state, the chance of failing in time from there on.
            in_time = self.in_time(layer.ticks + (not layer.is_instant))
            ending = np.bincount(layer.source, layer.step * (layer.ended >= 0), len(layer.staying))
            values = (_onward(layer, later.shape[1]) @ later.T).T + in_time[:, None] * ending
            for idle in self._idle[-2::-1]:
                values[idle] += layer.staying * values[idle + 1]
            gains, going = layer.flow * (layer.ended >= 0), layer.kept >= 0
            onward = np.einsum("it,it->t", layer.chances[:, layer.source[going]], later[:, layer.kept[going]])
            gains[going] = (layer.step * layer.boost)[going] * onward
            if not layer.is_instant:
                gains -= layer.step * np.einsum("is,is->s", layer.chances[:-1], values[1:])[layer.source]
            slopes += np.bincount(self._events[layer.transition], scores[layer.transition] * gains, len(tree))
            later = values
        return slopes

    def endings(self, repetition: LatticeRepetition, most: int) -> list[tuple[int, ...]]:
        """For the likeliest states in which the top has just failed: the events that lead there, in a likely order."""
        layers, found = repetition.layers, list[tuple[float, int, int]]()
        for depth, layer in enumerate(layers):
            best, masses = _likeliest_into(layer.ended, layer.flow)
            found += ((masses[each], depth, best[each]) for each in np.argsort(-masses)[:most] if masses[each] > 0)
        into = [_likeliest_into(layer.kept, layer.flow)[0] for layer in layers]
        paths = []
        for _, last, move in sorted(found, reverse=True)[:most]:
            transitions = []
            for depth in range(last, -1, -1):
                transitions.append(layers[depth].transition[move])
                move = into[depth - 1][layers[depth].source[move]] if depth else 0
            # An event with phases takes its place with the last of them.
            events = dict.fromkeys(int(self._events[each]) for each in transitions if self._advances[each])
            paths.append(tuple(reversed(events)))
        return paths

    def in_time(self, ticks: int) -> np.ndarray:
        """For each number of idle ticks, the chance that so many more fit in the time."""
        needed = ticks + self._idle
        return np.where(needed > 0, pdtrc(np.maximum(needed - 1, 0), self.mean), 1.0)

    def is_open(self, states: np.ndarray) -> np.ndarray:
        """For each transition and then each state, whether its event can still sway the top."""
        program, constants = self._open
        return np.array([np.broadcast_to(x, len(states)) for x in program.run(np, constants, self._columns(states))])

    def has_failed(self, states: np.ndarray) -> np.ndarray:
        program, constants = self._top
        return np.broadcast_to(program.run(np, constants, self._columns(states))[0], len(states))

    def _columns(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(variables_of(self.translation.rules), np.ascontiguousarray(states.T), strict=True))

    def _moves(self, states: np.ndarray, is_instant: bool, only: Collection[int] | None) -> tuple[np.ndarray, ...]:
        """Each one's source, transition, new state and chance at a tick. Events that cannot matter are left out."""
        source, transition, after, rate = fired(self.translation.rules, self.arrays, states)
        is_allowed = np.ones(len(self._events), bool) if only is None else np.isin(self._events, list(only))
        if is_instant:
            # An event that may not fail is as if it had no chance, unless it is certain to.
            is_barred = ~is_allowed[transition] & (rate < INSTANT)
            taken, step = ~(is_barred & self._advances[transition]), np.where(is_barred, 1.0, rate / INSTANT)
            return source[taken], transition[taken], after[taken], step[taken]
        taken = self.is_open(states)[transition, source] & is_allowed[transition]
        return source[taken], transition[taken], after[taken], rate[taken] / self.rate

    def _judged(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether the top has failed in each, and its promise."""
        has_failed, promise = np.zeros(len(states), bool), np.zeros(len(states))
        for first in range(0, len(states), _BATCH):
            batch = slice(first, first + _BATCH)
            has_failed[batch] = self.has_failed(states[batch])
            promise[batch] = self._promise(self._columns(states[batch]))
        return has_failed, promise


def _thinned(
    merit: np.ndarray, width: int, negligible: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each state's chance of being kept, whether it is, and the merit from which that is sure.

    The chance is in proportion to the merit, and such that about `width` states stay.
    """
    ranked, sure_from = np.sort(merit[merit > 0]), max(negligible, SMALLEST)
    if len(ranked) > width:
        # With the i best kept for sure, the others share width - i places.
        shares = np.cumsum(ranked)[::-1][:width] / np.arange(width, 0, -1)
        sure_from = max(sure_from, float(shares[np.argmax(ranked[::-1][:width] <= shares)]))
    keeping = np.minimum(merit, sure_from) / sure_from
    # One draw serves all, so that the number that stay hardly varies.
    passes = np.diff(np.floor(np.cumsum(np.append(random.random(), keeping % 1)))) > 0
    return keeping, passes | (keeping == 1), sure_from if np.any(ranked[:1] < sure_from) else 0.0


def _likeliest_into(destination: np.ndarray, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each destination, the transition with the most flow into it, and the flow of all. -1 is none."""
    moves = np.flatnonzero(destination >= 0)
    masses = np.bincount(destination[moves], flow[moves])
    moves = moves[np.lexsort((flow[moves], destination[moves]))]
    is_best = np.diff(destination[moves], append=-1) != 0
    best = np.zeros(len(masses), np.intp)
    best[destination[moves[is_best]]] = moves[is_best]
    return best, masses


def _onward(layer: Layer, width: int) -> sparse.csr_array:
    """From the layer's states to those of the next."""
    going = layer.kept >= 0
    entries = (layer.step * layer.boost)[going], (layer.source[going], layer.kept[going])
    return sparse.csr_array(entries, shape=(len(layer.staying), width))
