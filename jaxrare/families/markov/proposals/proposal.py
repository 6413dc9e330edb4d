"""A proposal as users give it, and its table for a chain and a question."""

import math
import os
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from jaxrare.families.markov.analysis.exploration import enumerate_chain
from jaxrare.families.markov.models.chain import Chain, Reach, distribution, state_name, stochastic_matrix
from jaxrare.families.markov.models.origin import MarkovModel, listing_of, rules_of
from jaxrare.families.markov.models.problem import Problem, reduce_chain, with_start_row
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.proposals.schemes import (
    CRUDE,
    SWAP,
    UNIFORM,
    ZERO_VARIANCE,
    BalancedOptions,
    Biasing,
    BiasingOptions,
    Scheme,
    ValueFunction,
    biased_entries,
    value_entries,
)
from jaxrare.families.markov.questions.totals import Total, event_of, reduce_total
from jaxrare.families.markov.readers.questions import Question, question_of
from jaxrare.families.markov.solvers.moments import lost_support
from jaxrare.formats.archive import read_proposal, write_proposal
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, shown
from jaxrare.runtime.files import PathLike
from jaxrare.runtime.options import Options, with_options

# A proposal as users hold it: a transition matrix over the chain's own states, or a second model.


class Proposal:
    """The transition probabilities to sample from, in place of a chain's own.

    Args:
        matrix: a NumPy array or SciPy sparse matrix of the chain's shape, whose rows sum to 1.
        start: the distribution to draw the start from; the chain's own if None.
    """

    def __init__(self, matrix: object, start: object = None) -> None:
        self.matrix: sparse.csr_array = stochastic_matrix(matrix, "the proposal")
        self.start = None if start is None else distribution(start, self.matrix.shape[0], "the proposal's start")

    def save(self, path: PathLike) -> None:
        """Write a NumPy archive under exactly this name."""
        arrays = {"data": self.matrix.data, "indices": self.matrix.indices, "indptr": self.matrix.indptr}
        write_proposal(path, "matrix", arrays if self.start is None else arrays | {"start": self.start})

    @classmethod
    def load(cls, path: PathLike) -> "Proposal":
        """Read what `save` wrote."""
        kind, arrays = read_proposal(path)
        if "values" in arrays:
            raise InputError(f"{path} holds parameters of the kind {shown(kind)}, not a matrix.")
        try:
            shape = (len(arrays["indptr"]) - 1,) * 2
            matrix = sparse.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape=shape)
            matrix.check_format(full_check=True)
            return cls(matrix, arrays.get("start"))
        except (KeyError, ValueError, TypeError) as error:
            raise InputError(f"{path} is a damaged proposal ({error}).") from None

    def __repr__(self) -> str:
        return f"Proposal({self.matrix.shape[0]} states, {self.matrix.nnz} transitions)"


@dataclass(frozen=True)
class SecondModel:
    """A chain with the model's variables, whose probabilities are the proposal."""

    chain: Chain


def table_for(chain: Chain, proposal: Proposal) -> sparse.csr_array:
    """The proposal's matrix below its start distribution."""
    if proposal.matrix.shape != chain.matrix.shape:
        raise InputError(f"The proposal has {proposal.matrix.shape[0]} states, but the model has {chain.states}.")
    return with_start_row(proposal.matrix, chain.start if proposal.start is None else proposal.start)


def entries_of(problem: Problem, table: sparse.csr_array) -> np.ndarray:
    return table[problem.source + 1, problem.destination] if problem.rows else np.zeros(0)


def require_support(problem: Problem, entries: np.ndarray) -> None:
    lost = lost_support(problem, entries)
    if lost.size:
        raise InputError(
            f"The proposal lacks support: it gives probability 0 to {problem.describe(lost[0])}, which can lead "
            f"to the target ({lost.size} such in all). The estimate would be too small. Give each some probability."
        )


def as_matrix(problem: Problem, entries: np.ndarray) -> Proposal:
    """The inverse of `entries_of`."""
    return proposal_of(problem.chain, problem.source, problem.destination, entries)


def proposal_of(chain: Chain, source: np.ndarray, destination: np.ndarray, entries: np.ndarray) -> Proposal:
    """A source of -1 draws the start. States that are no source keep the chain's own probabilities."""
    if len(np.unique(source.astype(np.int64) * chain.states + destination)) < len(source):
        raise InputError("Under a step bound the proposal changes with time, so it is no matrix and cannot be saved.")
    own = with_start_row(chain.matrix, chain.start).tocoo()
    kept = ~np.isin(own.row, source + 1)
    cells = np.append(own.row[kept], source + 1), np.append(own.col[kept], destination)
    table = sparse.csr_array((np.append(own.data[kept], entries), cells), shape=own.shape)
    return Proposal(table[1:], table[:1].toarray()[0] if np.any(source < 0) else None)


def positions(states: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each row of `states`, the row of `among` that equals it, or -1."""
    _, kind = np.unique(np.concatenate([among, states]), axis=0, return_inverse=True)
    place = np.full(len(kind), -1)
    place[kind[: len(among)]] = np.arange(len(among))
    return place[kind[len(among) :]]


def model_as_proposal(chain: Chain, other: Chain) -> Proposal:
    """States that `other` never reaches keep the chain's own probabilities."""
    if not (chain.variables and other.variables):
        return Proposal(other.matrix)
    if chain.variables.keys() != other.variables.keys():
        raise InputError(
            f"The proposal's variables ({', '.join(other.variables)}) are not the model's "
            f"({', '.join(chain.variables)})."
        )
    place = positions(*(np.column_stack([x.variables[name] for name in chain.variables]) for x in (other, chain)))
    entries, own = other.matrix.tocoo(), chain.matrix.tocoo()
    row, column = place[entries.row], place[entries.col]
    for entry in np.flatnonzero((row >= 0) & (column < 0))[:1]:
        raise InputError(
            f"The proposal enters the state {state_name(other, entries.col[entry])}, which the model lacks."
        )
    kept = ~np.isin(own.row, row)
    cells = np.append(row[row >= 0], own.row[kept]), np.append(column[row >= 0], own.col[kept])
    return Proposal(sparse.coo_array((np.append(entries.data[row >= 0], own.data[kept]), cells), shape=own.shape))


# From a chain, a question and a user's choice of proposal to a table that can be sampled or solved.

# What a chain can be sampled under.
Sampling = Scheme | Biasing | ValueFunction | Proposal | SecondModel
# The proposals that go by a name wherever one is asked for, and not only in `estimate`.
NAMED: dict[str, Scheme | BiasingOptions] = {
    "crude": CRUDE,
    "uniform": UNIFORM,
    "swap": SWAP,
    "zero-variance": ZERO_VARIANCE,
    "sfb": BiasingOptions(),
    "bfb": BalancedOptions(),
}


def as_proposal(proposal: object, max_states: int = 2_000_000) -> Proposal | ValueFunction | SecondModel:
    """A `Proposal`, a `ValueFunction`, a matrix, a model, or the path of a saved proposal."""
    if isinstance(proposal, str | os.PathLike):
        return Proposal.load(proposal)
    if isinstance(proposal, MarkovModel):
        chain = listing_of(proposal) or enumerate_chain(rules_of(proposal), None, math.inf, max_states, Budget(3e10))
        return SecondModel(chain)
    return proposal if isinstance(proposal, Proposal | ValueFunction | SecondModel) else Proposal(proposal)


def named_sampling(model: Chain | Rules, name: str, options: Options = None) -> Scheme | Biasing:
    named = NAMED[name]
    if isinstance(named, BiasingOptions):
        return with_options(named, name, options).biasing(model)
    refuse_options(options)
    return named


def refuse_options(options: Options) -> None:
    if options:
        raise InputError("Only the methods 'sfb' and 'bfb' take options here.")


def bind(
    chain: Chain, question: Question, proposal: object, *, need_support: bool = True
) -> tuple[Problem, np.ndarray]:
    """`proposal` is a name, a `Scheme`, a `Biasing`, or anything that `as_proposal` takes."""
    if not isinstance(chain, Chain):
        raise InputError("This needs a Chain. List a rule-based model's states with jaxrare.enumerate_states.")
    asked = question_of(chain, question)
    if isinstance(proposal, str) and proposal in NAMED:
        proposal = named_sampling(chain, proposal)
    elif not isinstance(proposal, Scheme | Biasing):
        proposal = as_proposal(proposal)
    if isinstance(proposal, SecondModel):
        proposal = model_as_proposal(chain, proposal.chain)
    if not isinstance(proposal, Proposal):
        problem = _reduced(chain, asked, None)
        if problem.rows == 0:
            return problem, np.zeros(0)
        if isinstance(proposal, Scheme):
            return problem, proposal.entries(problem)
        if isinstance(proposal, Biasing):
            forcing = proposal.forcing_for(event_of(asked))
            problem = replace(problem, timing=problem.timing and problem.timing._replace(forcing=forcing))
            return problem, biased_entries(problem, event_of(asked), proposal)
        return problem, value_entries(problem, proposal)
    table = table_for(chain, proposal)
    problem = _reduced(chain, asked, table)
    entries = entries_of(problem, table)
    if need_support:
        require_support(problem, entries)
    return problem, entries


def _reduced(chain: Chain, asked: Reach | Total, also: sparse.csr_array | None) -> Problem:
    return reduce_total(chain, asked, also) if isinstance(asked, Total) else reduce_chain(chain, asked, also)


def require_paths(problem: Problem, purpose: str) -> None:
    if problem.rows == 0:
        raise InputError(f"No path reaches the target, so the probability is 0 and there is nothing to {purpose}.")
