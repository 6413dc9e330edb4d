"""From a chain, a question and a user's choice of proposal to a table that can be sampled or solved."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrare.formats.questions import Question, question_of
from jaxrare.models.chains.chain import Chain
from jaxrare.models.chains.problem import Problem, reduce_chain
from jaxrare.models.rules.exploration import enumerate_chain
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total, event_of, reduce_total
from jaxrare.proposals import schemes
from jaxrare.proposals.biasing import BIASING, Biasing, ValueFunction, biased_entries, biasing_of, value_entries
from jaxrare.proposals.model_proposal import model_as_proposal
from jaxrare.proposals.proposal import Proposal, entries_of, require_support, table_for
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError
from jaxrare.solvers.moments import log_probabilities

ZERO_VARIANCE = "zero-variance"
SCHEMES = {"crude": schemes.crude, "uniform": schemes.uniform, "swap": schemes.swap}
NAMES = (*SCHEMES, ZERO_VARIANCE)


def as_proposal(proposal: Any, max_states: int = 2_000_000) -> Proposal | ValueFunction | Chain:
    """A `Proposal`, a `ValueFunction`, a matrix, a model, or the path of a saved proposal."""
    if isinstance(proposal, str | os.PathLike):
        return Proposal.load(proposal)
    if isinstance(proposal, Rules):
        return enumerate_chain(proposal, None, math.inf, max_states, Budget(3e10))
    return proposal if isinstance(proposal, Proposal | ValueFunction | Chain) else Proposal(proposal)


def named_entries(problem: Problem, name: str, log_values: np.ndarray | None = None) -> np.ndarray:
    if problem.rows == 0:
        return np.zeros(0)
    if name == ZERO_VARIANCE:
        if not problem.is_plain:
            raise InputError("For a sum or a time bound, no matrix is a zero-variance proposal.")
        return schemes.zero_variance(
            problem, log_probabilities(problem, Budget()) if log_values is None else log_values
        )
    return SCHEMES[name](problem)


def bind(chain: Chain, question: Question, proposal: Any, *, need_support: bool = True) -> tuple[Problem, np.ndarray]:
    """`proposal` is a method's name, a `Biasing`, or anything that `as_proposal` takes."""
    if not isinstance(chain, Chain):
        raise InputError("This needs a Chain. List a rule-based model's states with jaxrare.enumerate_states.")
    asked = question_of(chain, question)
    reduce: Any = reduce_total if isinstance(asked, Total) else reduce_chain
    if isinstance(proposal, str) and proposal in BIASING:
        proposal = biasing_of(chain, proposal, None)
    named = isinstance(proposal, str) and proposal in NAMES
    proposal = proposal if named or isinstance(proposal, Biasing) else as_proposal(proposal)
    if isinstance(proposal, Chain):
        proposal = model_as_proposal(chain, proposal)
    if not isinstance(proposal, Proposal):
        problem = reduce(chain, asked)
        if named or problem.rows == 0:
            return problem, named_entries(problem, proposal if named else "crude")
        if isinstance(proposal, Biasing):
            forcing = proposal.forcing_for(event_of(asked))
            problem = replace(problem, timing=problem.timing and problem.timing._replace(forcing=forcing))
            return problem, biased_entries(problem, event_of(asked), proposal)
        return problem, value_entries(problem, proposal)
    table = table_for(chain, proposal)
    problem = reduce(chain, asked, also=table)
    entries = entries_of(problem, table)
    if need_support:
        require_support(problem, entries)
    return problem, entries


def require_paths(problem: Problem, purpose: str) -> None:
    if problem.rows == 0:
        raise InputError(f"No path reaches the target, so the probability is 0 and there is nothing to {purpose}.")
