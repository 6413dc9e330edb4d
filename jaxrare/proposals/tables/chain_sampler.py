"""The sampler of an explicit chain, for users of the engine."""

from jaxrare.formats.questions import Question
from jaxrare.models.chains.chain import Chain
from jaxrare.proposals.binding import bind, require_paths
from jaxrare.proposals.tables.table_sampler import TableSampler, host_sampler


def chain_sampler(chain: Chain, question: Question = None, proposal: object = "crude") -> TableSampler:
    """A sampler for an explicit chain. `proposal` is a method's name, a matrix or a `Proposal`.

    It numbers `transitions` transitions; number t leads from the state `source[t]` to `destination[t]`.
    A start distribution is drawn by a first transition, whose source is -1.
    """
    problem, entries = bind(chain, question, proposal)
    require_paths(problem, "sample")
    return host_sampler(problem, entries)
