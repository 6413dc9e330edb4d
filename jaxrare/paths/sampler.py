"""What the path engine asks of anything that it simulates."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from jaxrare.numerics.streams import Stream


class Step(NamedTuple):
    """The outcome of one transition.

    `log_ratio` is log(p/q): the model's probability or density of the transition over the proposal's.
    `status` is RUNNING, HIT, MISS or INVALID. `transition` numbers the transition for `TransitionCounts`.
    """

    state: Any
    log_ratio: Any
    status: Any
    transition: Any = 0


@runtime_checkable
class Sampler(Protocol):
    """A model under a proposal, written for one path. It is a pytree, and its leaves are traced."""

    def start(self) -> Any:
        """The state in which every path starts: any pytree. A random start is a first step."""

    def step(self, state: Any, stream: Stream) -> Step:
        """Take one transition."""
