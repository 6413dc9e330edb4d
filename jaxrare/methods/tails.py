"""What a family prepares for a tail: ordinary runs at rising levels, and samplers of the curve between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxrare.hardware.clock import Clock
from jaxrare.methods.plan import Run
from jaxrare.runtime.peers import passed
from jaxrare.trust.request import Request
from jaxrare.trust.tails import Curve, CurveEstimates, Histogram, curves_of

# The most work of one segment in rough nanoseconds, and as a share of a time limit.
_SEGMENT_WORK, _SEGMENT_SHARE = 2e10, 0.3


@dataclass
class Segment:
    """The curve from the level `low` up to `high`. `draw` gives numbered repetitions, each of this `work`."""

    low: float
    high: float
    draw: Callable[[range], list[Histogram]]
    work: float
    done: list[Histogram] = field(default_factory=list)

    @property
    def whole(self) -> CurveEstimates:
        return curves_of(self.done)

    @property
    def own(self) -> CurveEstimates:
        return self.whole.within(self.low, self.high)

    def spread(self, quantiles: list[float]) -> float:
        """The largest relative deviation of a repetition, at those of these levels that it serves."""
        whole = self.whole
        tails = [whole.at(level) for level in quantiles if self.low <= level < self.high]
        return max((float(np.std(each / each.mean(), ddof=1)) for each in tails if each.any()), default=0.0)


class LevelRun(NamedTuple):
    level: float
    run: Run


class TailSample(NamedTuple):
    """Its levels are those of the model's value times the `sign`. The last run with a hit is `deepest` likely."""

    segments: list[Segment]
    runs: list[LevelRun]
    deepest: float
    sign: float = 1.0

    def curve(self, confidence: float) -> Curve:
        return Curve([segment.own for segment in self.segments], confidence)

    def refine(self, probabilities: list[float], goal: float, request: Request) -> None:
        """Until the curve has the relative half-width `goal` at each of these, or the work or the time runs out."""
        clock = request.clock
        for segment in self.segments:
            most = clock.limit.work(_SEGMENT_SHARE, _SEGMENT_WORK) / segment.work
            while not passed(clock.deadline):
                curve, count = self.curve(request.choice.confidence), len(segment.done)
                needed = min((2.1 * segment.spread([curve.quantile(each) for each in probabilities]) / goal) ** 2, most)
                if count >= needed:
                    break
                request.show(f"sampling the curve beyond {self.sign * max(segment.low, curve.levels[0]):.4g}", None)
                segment.done += segment.draw(range(count, math.ceil(min(1.1 * needed, 4 * count, count + most / 8))))


def for_level(request: Request, runs: int) -> Request:
    """One of about so many plans for its share of a time limit."""
    limit = request.clock.limit
    return replace(request, clock=Clock(limit._replace(seconds=limit.seconds / runs)))
