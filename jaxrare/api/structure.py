"""What a model is made of: a chain's listed states and its sampler, and a network's disjoint paths."""

from collections.abc import Hashable, Sequence

from jaxrare.api.load import Constants, ModelSource, load
from jaxrare.families.markov.analysis.listing import DEFAULT_MAX_STATES, ENUMERATION_WORK, listed
from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.proposals.proposal import bind, require_paths
from jaxrare.families.markov.questions.totals import event_of
from jaxrare.families.markov.readers.questions import Question, markov_chain, question_of
from jaxrare.families.markov.samplers.leap_trees import branching_of, trees_for
from jaxrare.families.markov.samplers.table_sampler import TableSampler, host_sampler
from jaxrare.families.networks.methods import DisjointPaths, certain_answer, disjoint_paths_of
from jaxrare.families.networks.model import Network, ready_network
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, whole_number

# What a model is made of: a chain's listed states, and a network's disjoint paths.


def enumerate_states(
    model: ModelSource, question: Question = None, *, const: Constants = None, max_states: int = DEFAULT_MAX_STATES
) -> Chain:
    """List a model's states, in the order of their variables' values. A CTMC gives its jump chain.

    If the whole model has more than `max_states` states, a `question` allows the part that it needs, cut off
    by absorbing states. This is the chain that `exact` solves and that a proposal's matrix refers to.
    """
    loaded = markov_chain(load(model, const=const), "Only a Markov chain has states to list.")
    return listed(
        loaded,
        None if question is None else event_of(question_of(loaded, question)),
        max_states,
        Budget(ENUMERATION_WORK),
    )


def disjoint_paths(
    model: ModelSource,
    terminals: Sequence[Hashable] | None = None,
    *,
    const: Constants = None,
    orders: Sequence[float] | None = None,
) -> DisjointPaths:
    """Find the paths that the method "disjoint-paths" skips over, and test whether that is efficient.

    `orders` has each link's b in q = Θ(ε^b). If None, ε is the largest failure probability, and b is rounded.
    """
    network = load(model, const=const)
    if not isinstance(network, Network):
        raise InputError("Disjoint paths belong to a network.")
    if (answer := certain_answer(network := ready_network(network, terminals))) is not None:
        raise InputError(f"The probability is exactly {answer:g}, so there is nothing to skip.")
    return disjoint_paths_of(network, orders)


# The sampler of an explicit chain, for users of the engine.


def chain_sampler(
    chain: Chain, question: Question = None, proposal: object = "crude", *, paths: float = 10**8
) -> TableSampler:
    """A sampler for an explicit chain. `proposal` is a method's name, a matrix or a `Proposal`.

    It numbers `transitions` transitions; number t leads from the state `source[t]` to `destination[t]`.
    A start distribution is drawn by a first transition, whose source is -1.

    `paths` is about how many will be simulated. It sizes the leaps by which the engine takes several transitions for
    one draw, and 0 gives single steps. The law of the paths is the same, but a key gives other ones.
    """
    problem, entries = bind(chain, question, proposal)
    require_paths(problem, "sample")
    return host_sampler(problem, entries, trees_for(branching_of(problem), whole_number("paths", paths, 0)))
