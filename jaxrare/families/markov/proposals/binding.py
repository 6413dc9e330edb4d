"""From a chain, a question and a user's choice of proposal to a table that can be sampled or solved."""

import math
import os
from dataclasses import replace

import numpy as np
from scipy import sparse

from jaxrare.families.markov.analysis.exploration import enumerate_chain
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.origin import MarkovModel, listing_of, rules_of
from jaxrare.families.markov.models.problem import Problem, reduce_chain
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.proposals.proposal import (
    Proposal,
    SecondModel,
    entries_of,
    model_as_proposal,
    require_support,
    table_for,
)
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
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.options import Options, with_options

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
