"""Questions about the long run, and the regenerative cycles that answer them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxrare.families.markov.models.chain import Chain, Reach, exit_rates, set_rules
from jaxrare.families.markov.models.origin import rules_of
from jaxrare.families.markov.models.problem import Problem, reachable, reduce_chain
from jaxrare.families.markov.questions.totals import Total


@dataclass(frozen=True, eq=False)
class LongRun:
    """The long-run share of time spent in `states`, as in PRISM's `S=? [ b ]`. They are given as for `Reach`."""

    states: Any


class MeanTime(Total):
    """The mean time until `target`, as in `T=? [ F b ]`: the mean time to failure."""

    def __init__(self, target: object) -> None:
        super().__init__(1, until=target, over="time")


@dataclass(frozen=True, eq=False)
class CycleTotal(Total):
    """A sum that takes at least one step, so that it can start in `until`."""

    @property
    def _reach(self) -> Reach:
        return Reach(self.until, ignore_at_start="both")


def closed_classes(chain: Chain) -> np.ndarray:
    """For each state, the number of its closed class; -1 if it is transient, or the start cannot lead to it."""
    label, entries = connected_components(chain.matrix, connection="strong")[1], chain.matrix.tocoo()
    leaky = np.isin(label, label[entries.row[label[entries.row] != label[entries.col]]])
    return np.where(reachable(chain.states, entries.row, entries.col, np.flatnonzero(chain.start)) & ~leaky, label, -1)


def in_two_phases(before: sparse.csr_array, after: sparse.csr_array, rare: np.ndarray) -> sparse.csr_array:
    """Two copies of the states. A path follows `before` in the first, and moves to the second on entering `rare`."""
    staying, entering = (before @ sparse.diags_array(mask.astype(float)) for mask in (~rare, rare))
    return sparse.block_array([[staying, entering], [None, after]], format="csr")


def cycle_problem(chain: Chain, rewards: np.ndarray) -> Problem:
    """What is earned between two visits to the chain's start, which earns nothing. `rewards` are for a unit of time."""
    size, home, rare = chain.states, int(np.argmax(chain.start)), rewards > 0
    variables = {name: np.tile(values, 2) for name, values in chain.variables.items()}
    doubled = Chain(in_two_phases(chain.matrix, chain.matrix, rare), home, variables=variables)
    set_rules(doubled, rules_of(chain))
    problem = reduce_chain(doubled, Reach(home + size, home))
    state, rates = problem.source % size, exit_rates(chain)
    return replace(problem, reward=rewards[state] / (1 if rates is None else rates[state]))
