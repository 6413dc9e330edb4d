"""The weight of every path of a run, found by running its paths again."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.engine.clock import Clock
from jaxrare.engine.profile import Latest
from jaxrare.engine.runner import Runner, Settings
from jaxrare.runtime.errors import LimitError

MAX_WEIGHTS = 10**8
_BLOCK = 2**17


class Weights(NamedTuple):
    """For each path: the log of the estimator's value, the log of its likelihood ratio, and its transitions."""

    log_weights: np.ndarray
    log_ratios: np.ndarray
    steps: np.ndarray


@dataclass(frozen=True)
class Replay:
    samplers: Any
    words: np.ndarray
    settings: Settings
    extra_steps: int

    def __call__(self, paths: int) -> Weights:
        if paths > MAX_WEIGHTS:
            raise LimitError(f"The limit is {MAX_WEIGHTS:,} weights, and the run has {paths:,}. Ask for fewer paths.")
        blocks = []
        with jax.enable_x64():
            runner = Runner(self.samplers, Latest(_BLOCK), self.words, self.settings, Clock(), planned=paths)
            for first in range(0, paths, _BLOCK):
                runner.run(min(first + _BLOCK, paths))
                blocks.append([column[0, : runner.paths - first] for column in runner.summary[1:]])
        log_weights, log_ratios, steps = map(np.concatenate, zip(*blocks, strict=True))
        return Weights(log_weights, log_ratios, steps - self.extra_steps)
