"""A runner for paths of one cheap step. Most such samples take far less time than the full kernel takes to compile.

So a small kernel draws the first paths, and the host sums them up. They are the paths that the full kernel would draw,
and that takes over if many more are wanted.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.hardware.backends import compiler_options
from jaxrare.hardware.clock import Clock
from jaxrare.numerics.arrays import Leaf
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.streams import path_seeds, stream_at
from jaxrare.paths.chunk import Tally
from jaxrare.paths.collectors import host_profile
from jaxrare.paths.lanes import start_lanes, step_lanes
from jaxrare.paths.runner import Runner, batch_of_one, member
from jaxrare.paths.sampler import Sampler
from jaxrare.paths.status import HIT, MISS
from jaxrare.runtime.peers import passed, peers

_BLOCK, MOST_PATHS = 8192, 2**19
# Of a path. One that costs more is better spread over all the devices from the start.
_MOST_OPERATIONS = 20_000


@jax.jit
def _block(sampler: Sampler, seeds: Array) -> tuple[Array, Array]:
    step = step_lanes(sampler, start_lanes(sampler, _BLOCK), stream_at(seeds, jnp.zeros(_BLOCK, jnp.int32)))
    return step.log_ratio, step.status


def single_steps(
    samplers: Sampler, key_data: np.ndarray, clock: Clock, full: Callable[[], Runner]
) -> "SingleSteps | Runner":
    """It stands in for the runner with a `Profile` that `full` makes, unless that is better. Needs float64."""
    if len(key_data) > 1 or peers().size > 1:
        return full()
    sampler = jax.device_put(member(samplers, 0))
    with clock.counting_compilation():
        lowered = _block.lower(sampler, np.zeros(_BLOCK, np.uint64))
        # The count takes a loop to run once.
        operations = (lowered.cost_analysis() or {}).get("flops", math.inf) / _BLOCK
        if operations <= _MOST_OPERATIONS and "stablehlo.while" not in lowered.as_text():
            return SingleSteps(partial(lowered.compile(compiler_options()), sampler), key_data, full)
    return full()


class SingleSteps:
    def __init__(self, kernel: Callable[[Leaf], Any], key_data: np.ndarray, full: Callable[[], Runner]) -> None:
        self.key_data, self._kernel, self._make_full = key_data, kernel, full
        self._log_ratios, self._hits = np.zeros(0), np.zeros(0, bool)
        self._full: Runner | None = None

    @property
    def _ahead(self) -> Runner | None:
        """The full runner, once it has caught up. A time limit may stop it before that."""
        return self._full if self._full is not None and self._full.paths >= len(self._hits) else None

    @property
    def paths(self) -> int:
        return len(self._hits) if self._ahead is None else self._ahead.paths

    @property
    def tally(self) -> Tally:
        if self._ahead is not None:
            return self._ahead.tally
        return batch_of_one(Tally._make(np.array([self.paths, self._hits.sum(), 0, 0, self.paths], np.int64)))

    @property
    def summary(self) -> Any:
        if self._ahead is not None:
            return self._ahead.summary
        return batch_of_one(host_profile(np.where(self._hits, self._log_ratios, ZERO), self._log_ratios))

    def run(self, paths: int, deadline: float = math.inf, after_round: Callable[[], None] = lambda: None) -> None:
        if self._full is None and not (paths <= MOST_PATHS and self._drew(paths, deadline)):
            self._full = self._make_full()
        if self._full is None:
            after_round()
        else:
            self._full.run(paths, deadline, after_round)

    def _drew(self, paths: int, deadline: float) -> bool:
        """False if a path is invalid, which the full kernel explains."""
        log_ratios, hits = [self._log_ratios], [self._hits]
        for first in range(self.paths, paths, _BLOCK):
            if first and passed(deadline):
                break
            with np.errstate(over="ignore"):
                seeds = path_seeds(self.key_data[0], np.arange(first, first + _BLOCK))
            log_ratio, status = (np.asarray(each)[: paths - first] for each in self._kernel(seeds))
            if not np.all((log_ratio < np.inf) & ((status == HIT) | (status == MISS))):
                return False
            log_ratios.append(log_ratio)
            hits.append(status == HIT)
        self._log_ratios, self._hits = np.concatenate(log_ratios), np.concatenate(hits)
        return True
