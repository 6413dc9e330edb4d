"""How the user wants an estimator run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from jaxrare.hardware.clock import Clock
from jaxrare.paths.runner import Settings
from jaxrare.paths.sampler import Sampler
from jaxrare.runtime.errors import InputError, number_between, unknown
from jaxrare.runtime.progress import Show, quiet
from jaxrare.trust.checks import NotRun, Unseen
from jaxrare.trust.intervals import BINOMIAL, BOUNDED, GUARANTEED, KINDS, NORMAL, STUDENT, WILSON, Interval, Sample
from jaxrare.trust.stopping import Estimator, Stopping, Traits


@dataclass(frozen=True)
class IntervalChoice:
    """What the user asked for."""

    confidence: float
    kind: str = "auto"
    weight_bound: float | None = None

    def __post_init__(self) -> None:
        number_between("confidence", self.confidence, 0, 1)
        if self.kind not in ("auto", *KINDS):
            raise unknown("interval", str(self.kind), ("auto", *KINDS))
        if self.weight_bound is not None:
            number_between("weight_bound", self.weight_bound)

    @property
    def is_guaranteed(self) -> bool:
        return self.kind in GUARANTEED

    @property
    def log_bound(self) -> float:
        return math.inf if self.weight_bound is None else math.log(self.weight_bound)

    @property
    def is_normal(self) -> bool:
        """Whether it rests on the central limit theorem, wherever draws do not count hits."""
        return self.kind in ("auto", STUDENT, NORMAL)

    def check(self, traits: Traits) -> None:
        if self.kind in BINOMIAL and not traits.counts_hits:
            raise InputError(f"The interval {self.kind!r} is for a probability under the method 'crude'.")

    def made_for(self, estimator: Estimator, index: int, needs_bound: bool = False) -> Interval:
        """For one replication. A sample without a hit `needs_bound`. Finding one takes time."""
        traits, known = estimator.traits, estimator.known[index]
        kind = self.kind if self.kind != "auto" else WILSON if traits.counts_hits and not needs_bound else STUDENT
        bound = self.log_bound
        if self.weight_bound is None and (needs_bound or kind == BOUNDED) and not known.lost:
            bound = estimator.log_bound(index, thorough=kind == BOUNDED)
        if kind == BOUNDED and bound == math.inf:
            raise InputError(
                "The interval 'bounded' needs a bound on the weights, and none is known: they may have none. "
                "Give one with --weight-bound, or use the method 'crude'."
            )
        return Interval(
            kind, float(self.confidence), known.rel_error, bound, 0.0 if traits.is_probability else math.inf
        )


class ConditionSearch(Protocol):
    """A search of a model's conditions that all methods share, and that runs only as far as it is asked to."""

    seconds: float

    @property
    def has_begun(self) -> bool: ...

    @property
    def work(self) -> float:
        """So far, in rough nanoseconds."""

    def look(self, sample: Sample, width: float, traits: Traits, request: "Request") -> Unseen | NotRun:
        """What the sample lacks, if anything. `width` is its interval's relative half-width."""

    def needs_ensemble(self, request: "Request") -> bool:
        """Whether it finds that the distance to the target tells too little."""


class PathScores(Protocol):
    """Gives a sampler the scores of its paths, from which sensitivities follow. It may run on a listed `problem`."""

    def scorable(self, sampler: Sampler, problem: Any) -> Sampler:
        """One whose hits can be replayed with them."""


@dataclass(frozen=True)
class Request:
    """A `detailed` run keeps each iteration's proposal, and names a transition that its sample missed.

    `search` is that of the Markov chain that is being run, if it is one. A search of a static model hands
    `on_regions` a function that describes the regions which it found. `on_outcome` gets each `Outcome` as soon as
    there is one, in case the run is cut off before its end.
    """

    rule: Stopping
    choice: IntervalChoice
    settings: Settings
    clock: Clock
    show: Show = quiet
    scores: PathScores | None = None
    detailed: bool = True
    search: ConditionSearch | None = None
    on_regions: Callable[[Callable[[], Any]], None] | None = None
    on_outcome: Callable[[Any], None] | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it can do without the weights of single paths, which a bound needs."""
        return self.choice.is_normal and self.choice.weight_bound is None
