"""The search of a static model's branches, as its methods use it."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from jaxrare.families.static.coverage.check import GRACE, FunctionCoverage, LogWeights, Searched, log_heaviest
from jaxrare.families.static.coverage.function import function_of
from jaxrare.families.static.coverage.search import MOST_INPUTS
from jaxrare.families.static.inputs import Inputs
from jaxrare.families.static.methods.regions import failure_regions
from jaxrare.families.static.methods.rounding import POINTS, check_rounding
from jaxrare.families.static.mixture import Mixture
from jaxrare.families.static.model import Static, form_of
from jaxrare.families.static.sampler import invalid_at, some_inputs, static_sampler
from jaxrare.hardware.clock import Clock
from jaxrare.methods.planner import Job
from jaxrare.numerics.logs import ZERO, exp, scientific
from jaxrare.paths.runner import Settings
from jaxrare.trust.checks import COVERAGE, NO_HIT, NotRun, Search, Unseen, unable
from jaxrare.trust.intervals import Sample
from jaxrare.trust.request import Request

# Inputs at which the function is not valid are ignored if they are worth less than this share of the answer.
_NEGLIGIBLE = 1e-3
_MOST_SHOWN = 4

# For a replication's number and sample: its weights, and the log of one that it cannot be said to have seen.
Weighing = Callable[[Searched, int, Sample], tuple[LogWeights, float]]


class StaticCoverage(FunctionCoverage):
    def __init__(self, model: Static, key_data: np.ndarray) -> None:
        super().__init__(partial(function_of, model), key_data)
        self.model, self.inputs, self._is_checked = model, Inputs(model.inputs), False

    def check_rounding(self, clock: Clock, searched: Searched | None = None) -> None:
        """Once: at the search's particles, or else at draws of the model."""
        if self._is_checked:
            return
        random, log_answer = np.random.default_rng(self._key_data), 0.0
        scores = random.standard_normal((POINTS, self.inputs.size))
        if searched is not None and (subset_runs := [part.subset_run for part in searched.search.parts]):
            log_answer = searched.search.log_largest
            shares = np.concatenate(
                [np.full(len(x.scores), exp(x.log_estimate - log_answer) / len(x.scores)) for x in subset_runs]
            )
            scores = random.choice(
                np.concatenate([each.scores for each in subset_runs]), POINTS, p=shares / shares.sum()
            )
        check_rounding(self.model, scores, log_answer, clock)
        self._is_checked = True

    def valid(self, settings: Settings, clock: Clock) -> Searched:
        """The search, unless the function is not valid at inputs that could matter beside the answer.

        It goes where the model all but never does, and a square root or an overflow there is no fault.
        """
        searched = self.searched(settings, clock)
        search = searched.search
        self.check_rounding(clock, searched)
        if search.invalid is None:
            return searched
        log_payoff = 0.0
        if search.parts and not form_of(self.model).is_probability:
            # Such an input might have paid as much as those that make the answer.
            largest = max(search.parts, key=lambda part: part.subset_run.log_estimate)
            log_payoff = float(np.median(search.log_payoffs(largest.subset_run.scores)))
        if search.invalid.log_estimate + log_payoff > max(search.log_largest + math.log(_NEGLIGIBLE), ZERO):
            note = f" Such inputs have a probability of about {scientific(search.invalid.log_estimate, 1)}."
            sampler = static_sampler(self.model, np.zeros(self.inputs.size))
            raise invalid_at(sampler, self._statistics(search.invalid.scores[0]), note)
        return searched

    def check(self, weighing: Weighing, remedy: str, request: Request) -> Search:
        if self.inputs.size > MOST_INPUTS:
            return unable(COVERAGE, f"more than {MOST_INPUTS:,} inputs")
        clock = request.clock
        # It comes before the sample, so that a time limit can allow for it.
        searched = self.valid(request.settings, clock)

        def answer(index: int, run: Sample, width: float) -> Unseen | NotRun:
            if request.on_regions is not None:
                request.on_regions(partial(failure_regions, self.model, searched, clock, clock.deadline + GRACE))
            return searched.compared(*weighing(searched, index, run), run, width, partial(self._advice, remedy))

        def look(samples: Sequence[Sample], widths: Sequence[float]) -> list[Unseen | NotRun]:
            with np.errstate(all="ignore"):
                return [answer(i, run, widths[i]) if run.hits else NO_HIT for i, run in enumerate(samples)]

        return Search(COVERAGE, look)

    def weights_under(self, mixture: Mixture, searched: Searched) -> LogWeights:
        return lambda scores: mixture.log_ratios(self.inputs.from_normal(scores)) + searched.search.log_payoffs(scores)

    def beyond_sample(self, mixture: Mixture, searched: Searched, run: Sample) -> tuple[LogWeights, float]:
        return self.weights_under(mixture, searched), log_heaviest(run)

    def _statistics(self, scores: np.ndarray) -> np.ndarray:
        return self.inputs.origins + self.inputs.units * self.inputs.from_normal(scores[None])[0]

    def _advice(self, remedy: str, scores: np.ndarray) -> str:
        """It shows the likeliest of the points, by the inputs that lie farthest out."""
        point, changes = scores[np.sum(scores**2, axis=1).argmin()], np.abs(np.mean(scores**2, axis=0) - 1)
        changed = np.argsort(-changes, kind="stable")[: max(int(np.sum(changes > changes.max() / 10)), 1)]
        sampler = static_sampler(self.model, np.zeros(self.inputs.size))
        where = some_inputs(sampler, self._statistics(point), np.sort(changed[:_MOST_SHOWN]), ".4g")
        more = f", with {len(changed) - _MOST_SHOWN} more inputs involved" if len(changed) > _MOST_SHOWN else ""
        return f"An example is where {where}{more}. Use {remedy}."


def coverage_of(job: Job[Static, None]) -> StaticCoverage:
    """One for all the methods that are planned for the job."""
    if COVERAGE not in job.shared:
        job.shared[COVERAGE] = StaticCoverage(job.model, job.key_data)
    return job.shared[COVERAGE]
