"""A proposal as users hold it: a transition matrix over the chain's own states, or a second model."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jaxrare.families.markov.models.chain import Chain, distribution, state_name, stochastic_matrix
from jaxrare.families.markov.models.problem import Problem, with_start_row
from jaxrare.families.markov.solvers.moments import lost_support
from jaxrare.formats.archive import read_proposal, write_proposal
from jaxrare.runtime.errors import InputError, shown
from jaxrare.runtime.files import PathLike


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
