"""The check of every static method: an independent search for the regions that fail, made once for a model."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from jaxrare.engine.clock import Clock
from jaxrare.learning.regions.fitting import points_for
from jaxrare.learning.regions.survey import MOST_INPUTS, Survey, survey
from jaxrare.learning.regions.target import Target, Weighed, target_of
from jaxrare.methods.static.lacking import Found
from jaxrare.methods.static.report import failure_regions
from jaxrare.models.static import Static, form_of
from jaxrare.numerics.logs import ZERO, log_sum, scientific
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.faults import invalid_at
from jaxrare.proposals.mixtures.mixture import Mixture
from jaxrare.proposals.static_sampler import static_sampler
from jaxrare.runtime.peers import passed
from jaxrare.trust.checks import NO_HIT, NO_TIME, NotRun, Search, Unseen, unable
from jaxrare.trust.keys import PROBING
from jaxrare.trust.request import Request
from jaxrare.trust.samples import Sample

_NAME = "regions"
# The check may overrun a time limit by this many seconds.
_GRACE = 2
# Inputs at which the function is not valid are ignored if they are worth less than this share of the answer.
_NEGLIGIBLE = 1e-3

# What a replication lacks of what was found, from its number, its sample and its half-width.
Comparison = Callable[[Found, int, Sample, float], Unseen]


class Regions:
    """The regions belong to the model, so one search, on a key of its own, serves all the replications of a study.

    After `mixture` has learned, the search goes on from the regions that it `knows`, and the `minor` ones.
    """

    def __init__(
        self, model: Static, words: np.ndarray, knows: Mixture | None = None, minor: Mixture | None = None
    ) -> None:
        self._model, self._words, self._knows, self._minor = model, fold_in(words, PROBING), knows, minor
        self._found: Found | None = None
        self._invalid: list[Weighed] = []
        self._lock = threading.Lock()
        # Once the check has run: what it found, and how long that took.
        self.survey: Survey | None = None
        self.seconds = 0.0

    @property
    def remedy(self) -> str:
        """What a warning advises."""
        if self._knows is None and form_of(self._model).size <= MOST_INPUTS:
            return "the method 'mixture'"
        return "a model for each way in which the event can happen"

    def search(self, compare: Comparison, request: Request) -> Search:
        if form_of(self._model).size > MOST_INPUTS:
            return unable(_NAME, f"more than {MOST_INPUTS:,} inputs")
        # It compiles now, so that a time limit can allow for that.
        target = target_of(self._model, request.clock)

        def answer(index: int, run: Sample, width: float) -> Unseen | NotRun:
            with self._lock:
                found = self._found or self._searched(target, request.clock)
            refuse_invalid(self._model, target, self._invalid, run.log_mean, found.sample)
            if request.on_regions is not None:
                random = np.random.default_rng(fold_in(self._words, 1))
                request.on_regions(partial(failure_regions, found, random, request.clock.deadline + _GRACE))
            unseen = compare(found, index, run, width)
            return unseen if self._found or unseen.matters(width) else NO_TIME

        def look(samples: Sequence[Sample], widths: Sequence[float]) -> list[Unseen | NotRun]:
            with np.errstate(all="ignore"):
                return [answer(i, run, widths[i]) if run.hits else NO_HIT for i, run in enumerate(samples)]

        return Search(_NAME, look)

    def _searched(self, target: Target, clock: Clock) -> Found:
        """It is kept unless the clock cut it short."""
        started, random, deadline = clock.working(), np.random.default_rng(self._words), clock.deadline + _GRACE
        self.survey = surveyed = survey(target, random, deadline, self._knows, self._minor)
        mixture = sample = None
        if surveyed.fit is not None:
            mixture = surveyed.fit.proposal
            sample = target.weigh(mixture, random, 1000 + points_for(surveyed.fit))
        found = Found(self._model, target, mixture, sample, surveyed.rest(target, random, deadline), self.remedy)
        self._invalid = surveyed.invalid_samples(target, random, deadline)
        self._found = None if passed(deadline) else found
        self.seconds += clock.working() - started
        return found


def refuse_invalid(
    model: Static, target: Target, samples: list[Weighed], log_value: float, valid: Weighed | None = None
) -> None:
    """Raise if the function is not valid at inputs that could matter beside the answer. `valid` is a sample of that.

    The search goes where the model all but never does, and a square root or an overflow there is no fault.
    """
    log_payoff = 0.0
    if valid is not None and valid.log_mean > ZERO:
        samples, log_value = [*samples, valid], max(log_value, valid.log_mean)
        # For an expectation, such an input might have paid as much as those that make the answer.
        log_payoff = float(valid.log_payoffs[valid.log_weights.argmax()])
    for sample in samples:
        log_weights = np.where(np.isnan(sample.log_payoffs), sample.log_ratios, ZERO)
        log_chance = float(log_sum(log_weights)) - math.log(len(log_weights))
        if log_chance + log_payoff > log_value + math.log(_NEGLIGIBLE):
            statistics = target.inputs.origins + target.inputs.units * sample.points[log_weights.argmax()]
            note = f" Such inputs have a probability of about {scientific(log_chance, 1)}."
            raise invalid_at(static_sampler(model, np.zeros(len(statistics))), statistics, note)
