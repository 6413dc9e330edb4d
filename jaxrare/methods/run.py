"""What comes of a plan."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxrare.numerics.moments import WeightMoments
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.files import PathLike
from jaxrare.trust.outcome import Outcome


class Savable(Protocol):
    """A proposal as users hold it: a `Proposal` for a table, and else `Parameters`."""

    def save(self, path: PathLike) -> None: ...


Learnt = Savable | None


@dataclass(frozen=True, eq=False)
class Iteration:
    """One iteration's sample, and the proposal that was learned from it."""

    paths: int
    hits: int
    truncated: int
    steps: int
    log10_estimate: float
    rel_error_per_path: float
    effective_sample_size: float
    support_lost: bool
    note: str | None
    _proposal: Callable[[], Learnt] = field(repr=False)

    @cached_property
    def proposal(self) -> Learnt:
        return self._proposal()


@dataclass(frozen=True, eq=False)
class Learned:
    """The last proposal, and the iterations that led to it."""

    proposal: Learnt
    history: list[Iteration]


class Weights(NamedTuple):
    """For each path: the log of the estimator's value, the log of its likelihood ratio, and its transitions."""

    log_weights: np.ndarray
    log_ratios: np.ndarray
    steps: np.ndarray


MAX_WEIGHTS = 10**8


class Details:
    """What more can be had of a run on request. These are the answers of a run that has nothing more."""

    # The steps of each path that are the engine's, and no transition of the model.
    extra_steps = 0
    # The draws, where each is a repetition of many paths.
    repetitions: int | None = None

    def __init__(self, proposal: Callable[[], Learnt] = lambda: None) -> None:
        """`proposal` makes what a user can save and sample again."""
        self.proposal = proposal

    def weights(self, paths: int) -> Weights:
        """Those of the first `paths`, which are run again."""
        raise InputError("This result is not the mean of one sample of paths, so it has no weights.")

    def slopes(self) -> tuple[WeightMoments, np.ndarray] | None:
        """The moments of the weights and their `slope_sums`, if sensitivities were asked for."""
        return None

    def log_moment(self, order: float) -> float | None:
        """The exact one of a draw. It may raise LimitError."""
        return None

    def max_ratios(self) -> tuple[float, float]:
        """The largest ratio of a zero-variance probability to the sampled one; and the largest that is finite."""
        return math.nan, math.nan


@dataclass(frozen=True)
class Run:
    method: str
    reason: str | None
    states_enumerated: int
    outcome: Outcome
    details: Details
    history: list[Iteration] = field(default_factory=list)

    def warned(self, warnings: list[str]) -> "Run":
        return replace(self, outcome=replace(self.outcome, warnings=self.outcome.warnings + warnings))

    def after_learning(self, seconds: float, searching: float = 0.0) -> "Run":
        """Of those `seconds`, some may have gone to `searching` for a missed part."""
        spent = self.outcome.seconds
        spent = spent | {"learn": spent["learn"] + seconds - searching, "probe": spent["probe"] + searching}
        return replace(self, outcome=replace(self.outcome, seconds=spent))

    def weights(self, paths: int) -> Weights:
        if paths > MAX_WEIGHTS:
            raise LimitError(f"The limit is {MAX_WEIGHTS:,} weights, and the run has {paths:,}. Ask for fewer paths.")
        with jax.enable_x64():
            return self.details.weights(paths)
