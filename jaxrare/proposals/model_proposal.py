"""A second model as the proposal for the first: their states are matched by their variables."""

import numpy as np
from scipy import sparse

from jaxrare.models.chains.chain import Chain, state_name
from jaxrare.proposals.proposal import Proposal
from jaxrare.runtime.errors import InputError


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
