"""The weight of every path of a run, found by running its paths again."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrare.engine.clock import Clock
from jaxrare.engine.profile import Latest
from jaxrare.engine.runner import Runner, Settings, batch_of_one, member
from jaxrare.engine.sampler import Sampler
from jaxrare.methods.run import Details, Learnt, Weights
from jaxrare.numerics.moments import WeightMoments

_BLOCK = 2**17


class Replay(NamedTuple):
    """The run was member `number` of this batch."""

    samplers: Callable[[], Sampler]
    words: np.ndarray
    number: int
    settings: Settings
    extra_steps: int
    slopes: tuple[WeightMoments, np.ndarray] | None


class PathDetails(Details):
    def __init__(self, proposal: Callable[[], Learnt], replay: Replay) -> None:
        super().__init__(proposal)
        self.replay, self.extra_steps = replay, replay.extra_steps

    def slopes(self) -> tuple[WeightMoments, np.ndarray] | None:
        return self.replay.slopes

    def weights(self, paths: int) -> Weights:
        sampler, words = batch_of_one(member((self.replay.samplers(), self.replay.words), self.replay.number))
        runner, blocks = Runner(sampler, Latest(_BLOCK), words, self.replay.settings, Clock(), planned=paths), []
        for first in range(0, paths, _BLOCK):
            runner.run(min(first + _BLOCK, paths))
            blocks.append([column[0, : runner.paths - first] for column in runner.summary[1:]])
        log_weights, log_ratios, steps = map(np.concatenate, zip(*blocks, strict=True))
        return Weights(log_weights, log_ratios, steps - self.extra_steps)
