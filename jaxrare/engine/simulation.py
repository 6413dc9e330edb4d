"""The engine's entry points for users."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax

from jaxrare.engine.chunk import DEFAULT_MAX_STEPS
from jaxrare.engine.clock import Clock
from jaxrare.engine.collectors import Collector
from jaxrare.engine.runner import Runner, Settings, batch_of_one, member
from jaxrare.engine.sampler import Sampler
from jaxrare.formats.questions import Question
from jaxrare.models.chains.chain import Chain
from jaxrare.numerics.streams import Key, key_words
from jaxrare.proposals.binding import bind, require_paths
from jaxrare.proposals.tables.table_sampler import TableSampler, host_sampler
from jaxrare.runtime.errors import whole_number


@dataclass(frozen=True)
class Simulation:
    """A collector's `summary` as NumPy arrays, how the paths ended, and the time that compiling took."""

    summary: Any
    paths: int
    hits: int
    truncated: int
    steps: int
    compile_seconds: float


def simulate(
    sampler: Sampler,
    collector: Collector,
    *,
    key: Key,
    paths: int,
    max_steps: int = DEFAULT_MAX_STEPS,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Simulation:
    """Run `paths` paths to their ends, or to `max_steps`, on all devices, and feed them to `collector`."""
    paths, settings, clock = whole_number("paths", paths), Settings(max_steps, chunk_size, devices), Clock()
    with jax.enable_x64():
        words = batch_of_one(key_words(key))
        runner = Runner(batch_of_one(sampler), collector, words, settings, clock, planned=paths)
        runner.run(paths)
    tally = member(runner.tally, 0)
    hits, truncated, steps = int(tally.hits), int(tally.truncated), int(tally.steps)
    return Simulation(member(runner.summary, 0), paths, hits, truncated, steps, clock.compiling)


def chain_sampler(chain: Chain, question: Question = None, proposal: Any = "crude") -> TableSampler:
    """A sampler for an explicit chain. `proposal` is a method's name, a matrix or a `Proposal`.

    It numbers `transitions` transitions; number t leads from the state `source[t]` to `destination[t]`.
    A start distribution is drawn by a first transition, whose source is -1.
    """
    problem, entries = bind(chain, question, proposal)
    require_paths(problem, "sample")
    return host_sampler(problem, entries)
