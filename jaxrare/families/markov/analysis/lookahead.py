"""For every transition of a state at once: how it changes the gap to the target and the features of the state.

A target that is an "or" has several disjuncts, each with a gap of its own. A path is steered to one of them. It counts
only if it hits that disjunct, and shares its weight with the others that hold then. So the disjuncts' estimates add up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxrare.families.markov.analysis.arrays import MOST_TRANSITIONS, ArrayRules, array_rules, fits_arrays
from jaxrare.families.markov.analysis.distance import alternatives_of, distance_to, progress_distance
from jaxrare.families.markov.analysis.features import Effects, counter_of, features_of
from jaxrare.families.markov.expressions.expression import Expr, constant
from jaxrare.families.markov.expressions.stacked import Values
from jaxrare.families.markov.models.chain import Reach, window_of
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.models.transitions import multiplied_out
from jaxrare.numerics.rows import RowSums, column
from jaxrare.runtime.errors import InputError, LimitError

MOST_DISJUNCTS = 32
# The start is at most this many units of gap from the target.
_LONGEST_GAP = 640
# A gap that is not 0 is at least 1e-3, so one under this is 0 but for rounding.
_CLOSED = 2e-4


class Pairs(NamedTuple):
    """Each pair is a transition and a number that it changes. The sums add up the pairs by either."""

    by_transition: RowSums
    by_number: RowSums


class _Structure(NamedTuple):
    gaps: Pairs
    features: Pairs
    avoids: bool
    has_counter: bool
    is_discrete: bool


@dataclass(frozen=True)
class Lookahead:
    """Gaps are counted in `units`, one for each disjunct. Features are measured from their values at the start."""

    rules: ArrayRules
    units: Any
    first_gaps: Any
    first_features: Any
    structure: _Structure = field(metadata={"static": True})

    @property
    def disjuncts(self) -> int:
        return self.structure.gaps.by_number.size

    @property
    def feature_count(self) -> int:
        return self.structure.features.by_number.size

    @property
    def step_work(self) -> float:
        """Of a tilted step, in rough nanoseconds."""
        return 80 + self.rules.structure.program.lines / 6 + 2 * self.rules.structure.transitions

    def own_gap(self, values: Values, disjunct: Any) -> tuple[Any, Any]:
        """That of each path's disjunct, and what it is after each transition."""
        xp, pairs = values.xp, self.structure.gaps
        gaps, changes = values.rows("gaps", "float32"), values.rows("gap changes", "float32")
        if self.disjuncts == 1:
            gap, unit = gaps[0], self.units[0]
        else:
            gap, unit = xp.take_along_axis(gaps, disjunct[None], axis=0)[0], self.units[disjunct]
            changes = xp.where(column(pairs.by_number.owner, gaps) == disjunct, changes, 0)
        return self._in_units(values, gap, unit), self._in_units(values, gap + pairs.by_transition(xp, changes), unit)

    def credit(self, values: Values, disjunct: Any) -> Any:
        """The share of a hit that belongs to the path's disjunct."""
        xp, holding = values.xp, values.rows("gaps", "float64") == 0
        return xp.take_along_axis(holding, disjunct[None], axis=0)[0] / xp.maximum(xp.sum(holding, axis=0), 1)

    def features(self, values: Values) -> Any:
        return values.rows("features", "float32") - column(self.first_features, values.state)

    def feature_changes(self, values: Values) -> Any:
        """A row for each pair."""
        return values.rows("feature changes", "float32")

    def weighted_changes(self, values: Values, changes: Any, coefficients: Any) -> Any:
        """For each transition, the change in the sum of the features times their `coefficients`."""
        pairs = self.structure.features
        return pairs.by_transition(values.xp, changes * pairs.by_number.spread(coefficients))

    def is_blocked(self, values: Values) -> Any:
        """Which transitions end a path without a hit."""
        return values.rows("blocked", "bool") if self.structure.avoids else False

    @staticmethod
    def _in_units(values: Values, gap: Any, unit: Any) -> Any:
        """0 just where the disjunct holds. One that is undefined, as after a transition that is not enabled, is
        large.
        """
        xp = values.xp
        return xp.where(gap < _CLOSED, 0, xp.where(gap < 1e9, xp.maximum(gap / unit, 0.01), 1e9))


def why_not_steered(rules: Rules, reach: Reach) -> str | None:
    if reach.weak or window_of(reach)[0] > 1:
        return "it is for reaching a target, at any time up to a bound"
    if not fits_arrays(rules):
        return f"it is for a model with 1 to {MOST_TRANSITIONS:,} transitions, synchronised commands multiplied out"
    return None


def _pairs(effects: Effects, numbers: Sequence[Expr]) -> tuple[Pairs, list[Expr]]:
    found = [(row, *change) for row, number in enumerate(numbers) for change in effects.changes(number)]
    # A kernel's arrays may not be empty.
    rows, transitions, changes = zip(*found or [(0, 0, constant(0))], strict=True)
    return Pairs(RowSums(transitions, len(effects.transitions)), RowSums(rows, len(numbers))), list(changes)


def lookahead(method: str, rules: Rules, reach: Reach, curved: bool, readings: Sequence[Expr] = ()) -> Lookahead:
    """`reach` holds expressions. `curved` is as for `features_of`, and `readings` as for `array_rules`."""
    if reason := why_not_steered(rules, reach):
        raise InputError(f"The method {method!r} cannot take this question: {reason}. Use 'auto'.")
    try:
        return _lookahead(rules, reach, curved, readings)
    except RecursionError:
        raise LimitError(f"The model's formulas are nested too deeply for the method {method!r}.") from None


def _lookahead(rules: Rules, reach: Reach, curved: bool, readings: Sequence[Expr]) -> Lookahead:
    effects = Effects(multiplied_out(rules))
    gaps = [progress_distance(rules, disjunct) for disjunct in reversed(alternatives_of(reach.target, MOST_DISJUNCTS))]
    features = features_of(rules, effects, reach.target, curved) or [constant(0)]
    (gap_pairs, gap_changes), (feature_pairs, feature_changes) = _pairs(effects, gaps), _pairs(effects, features)
    counter, lost = counter_of(rules, effects, reach.target), reach.avoid & ~reach.target
    groups = {
        "gaps": gaps,
        "gap changes": gap_changes,
        "features": features,
        "feature changes": feature_changes,
        "blocked": [effects.after(lost, each.updates) for each in effects.transitions],
        "safety": [distance_to(reach.avoid)],
        "counter": [constant(1.0) if counter is None else counter],
    }
    arrays = array_rules(rules, reach, effects.transitions, groups, readings)
    start = arrays.values(np, arrays.start)
    first, steps = start.rows("gaps", "float64"), np.abs(start.rows("gap changes", "float64"))
    first = np.where((first > 0) & (first < 1e9), first, 1.0)
    units = np.array([_unit(gap, steps[gap_pairs.by_number.owner == disjunct]) for disjunct, gap in enumerate(first)])
    structure = _Structure(gap_pairs, feature_pairs, not lost.is_constant, counter is not None, rules.type == "dtmc")
    gaps_in_units, first_features = np.maximum(first / units, 1, dtype=np.float32), start.rows("features", "float32")
    return Lookahead(arrays, units.astype(np.float32), gaps_in_units, first_features, structure)


def _unit(gap: float, steps: np.ndarray) -> float:
    """About the least that one transition changes a gap by, from its first value and the first state's `steps`."""
    steps = steps[(steps > 10 * _CLOSED) & (steps < np.inf)]
    if gap == round(gap) and np.all(steps == np.round(steps)):
        return max(1.0, np.ceil(gap / _LONGEST_GAP))
    return max(steps.min() if len(steps) else gap / 32, gap / _LONGEST_GAP)
