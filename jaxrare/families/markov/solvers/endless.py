"""The long run of a model without bounds, from a finite part whose cut sends a path back to where it came from.

The part is enough if paths spend next to no time at its cut, and nothing new lies beyond it. A second mode or a trap
out there would count in the long run however seldom it is reached.
"""

import copy
import itertools
import math

import numpy as np
from scipy import sparse

from jaxrare.families.markov.analysis.exploration import CUT, Successors
from jaxrare.families.markov.expressions.expression import Expr, names_in, nodes_of
from jaxrare.families.markov.expressions.operators import COMPARISONS
from jaxrare.families.markov.expressions.ranges import Range, ranges_of
from jaxrare.families.markov.models.chain import Chain, evaluate_on
from jaxrare.families.markov.models.rules import Rules, actions_of, variables_of
from jaxrare.families.markov.models.transitions import change_of
from jaxrare.numerics.rows import distinct_rows
from jaxrare.runtime.errors import InputError

# The drift is tried from this many states of the cut, at these distances in units of the part's own extent.
_PROBED_STATES, _DISTANCES = 32, np.geomspace(0.05, 1e5, 150)


def reflected(part: Chain) -> Chain:
    is_cut, moved = part.mask(CUT), copy.copy(part)
    inner = sparse.diags_array(1.0 * ~is_cut) @ part.matrix
    back = sparse.diags_array(1.0 * is_cut) @ (inner.T > 0)
    moved.matrix = sparse.csr_array(inner + sparse.diags_array(1 / np.maximum(back.sum(axis=1), 1)) @ back)
    moved.matrix.eliminate_zeros()
    moved.matrix.sort_indices()
    return moved


def has_nothing_new_beyond(rules: Rules, part: Chain, smaller: Chain) -> bool:
    """Beyond the cut, only the variables that have grown since the `smaller` part are taken to have other values."""
    growing = [name for name, x in part.variables.items() if np.ptp(1 * x) > np.ptp(1 * smaller.variables[name])]
    return bool(growing) and _has_every_case(rules, part, growing) and _drifts_back(rules, part, growing)


def _cases(rules: Rules) -> list[Expr]:
    """That a branch can be taken and changes a variable, for each of both; and each comparison and its opposite."""
    found, read = list[Expr](), list[Expr]()
    for modules in actions_of(rules).values():
        for command in itertools.chain(*modules.values()):
            rate = 1 if command.rate is None else command.rate
            for weight, updates in command.branches:
                is_taken = command.guard & (rate * weight > 0)
                found += [
                    is_taken & (change_of(variables_of(rules)[name].node, new) != 0) for name, new in updates.items()
                ]
                read += [command.guard, rate * weight, *updates.values()]
    comparisons = [node for node in nodes_of(read) if node.op in COMPARISONS]
    return found + comparisons + [~each for each in comparisons]


def _has_every_case(rules: Rules, part: Chain, growing: list[str]) -> bool:
    """Whether each case that can ever hold does so somewhere in the part."""
    variables, expanded = variables_of(rules), ~part.mask(CUT)
    settled = [name for name in variables if name not in growing]
    rows, _ = distinct_rows(np.column_stack([np.zeros(part.states, np.int32), *(part.variables[x] for x in settled)]))
    box = {name: Range(column, column) for name, column in zip(settled, rows.T[1:], strict=True)}
    box |= {name: Range(variables[name].low, variables[name].high) for name in growing}
    cases = [each for each in _cases(rules) if names_in(each) & set(growing)]
    return all(
        evaluate_on(part, case)[expanded].any()
        for case, possible in zip(cases, ranges_of(cases, box), strict=True)
        if np.any(possible.high)
    )


def _drifts_back(rules: Rules, part: Chain, growing: list[str]) -> bool:
    """Far states are tried, with one of the variables moved outward or with all. They must come back one by one.

    A variable comes back unless it is pushed outward more than inward, and more so than at the cut. That allows for a
    queue that grows in some of its phases.
    """
    variables, successors = variables_of(rules), Successors(rules)
    states = np.column_stack([part.variables[name] for name in variables]).astype(np.int64)
    cut = states[part.mask(CUT)]
    chosen = np.append(np.linspace(0, len(cut) - 1, _PROBED_STATES).astype(int), cut.argmax(axis=0))
    homes = np.repeat(cut[np.unique(chosen)], len(_DISTANCES), axis=0)
    outward = np.where(homes >= np.median(states, axis=0), 1, -1)
    steps = outward * np.ceil(np.resize(_DISTANCES, len(homes))[:, None] * np.ptp(states, axis=0)).astype(np.int64)
    low, high = np.array([(each.low, each.high) for each in variables.values()]).T
    # A step from the very end of an integer's range would be an error.
    farthest = np.clip(homes + steps, np.maximum(low, -(10**8)), np.minimum(high, 10**8))

    def push(at: np.ndarray) -> np.ndarray:
        source, after, chance = successors(at)
        moves = chance[:, None] * outward[source] * (after - at[source])
        out, back = np.zeros(at.shape), np.zeros(at.shape)
        np.add.at(out, source, np.maximum(moves, 0))
        np.add.at(back, source, np.maximum(-moves, 0))
        return np.divide(out, back, out=np.where(out > 0, math.inf, 0), where=back > 0)

    try:
        allowed = np.maximum(push(homes), 1) * (1 + 1e-9)
        for names in dict.fromkeys([*((name,) for name in growing), tuple(growing)]):
            far = np.where(np.isin(list(variables), names), farthest, homes)
            for _ in names:
                far = np.where(push(far) <= allowed, homes, far)
            if np.any(far != homes):
                return False
    except InputError:
        # The model may never get to such a state. A larger part will tell.
        return False
    return True
