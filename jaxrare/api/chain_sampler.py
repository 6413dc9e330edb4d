"""The sampler of an explicit chain, for users of the engine."""

from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.proposals.binding import bind, require_paths
from jaxrare.families.markov.readers.questions import Question
from jaxrare.families.markov.samplers.leap_trees import branching_of, trees_for
from jaxrare.families.markov.samplers.table_sampler import TableSampler, host_sampler
from jaxrare.runtime.errors import whole_number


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
