"""A run of splitting: a pilot designs a repetition, and the estimator draws independent ones."""

import math
from abc import abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from jaxrare.methods.plan import MISSED, Details, Plan, Run, Trial, need_of, nothing_known
from jaxrare.methods.repetitions import FEWEST_REPETITIONS, Design, Repetition, sample_from
from jaxrare.numerics.seeds import PROBING, SAMPLING
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.errors import InputError
from jaxrare.trust.checks import SEARCHED_DRAWING_TIME, SUSPECT, Search, Unseen
from jaxrare.trust.intervals import Sample
from jaxrare.trust.outcome import Outcome, beside_pilots, draw_and_judge
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import PLAIN_STEP, JobEstimator, Pace, Traits
from jaxrare.trust.verdict import ExactReference, Finding

_MOST_UNSEEN = 0.5


class _Repetitions(JobEstimator):
    hit_noun = "repetitions"

    def __init__(self, plan: "SplittingPlan", design: Design, key_data: np.ndarray, request: Request) -> None:
        self.traits, self.known = plan.traits, [plan.known]
        self.searches = plan.searches(design, fold_in(key_data, PROBING), request)
        self.drawing_time = plan.drawing_time if self.searches else 1
        step_work = design.work / max(design.trial.steps, 1) if design.trial else 0.0
        self.pace = Pace(
            "repetitions",
            plan.fewest_repetitions,
            most_growth=2,
            patient=False,
            paths_per_draw=design.particles,
            step_work=max(step_work, PLAIN_STEP),
        )
        self._design, self._key_data, self._request = design, fold_in(key_data, SAMPLING), request
        self._plan = plan
        self.done: list[Repetition] = []

    @property
    def count(self) -> int:
        return len(self.done)

    def _round(self, count: int) -> None:
        self.done += self._design.next_repetitions(self._key_data, self.done, count, self._request)

    def samples(self) -> list[Sample]:
        sample = sample_from(self.done)
        return [replace(sample, rel_error=float(np.maximum(sample.rel_error, self._design.least_error)))]

    def findings(self, sample: Sample) -> list[Finding]:
        if sample.most_unseen > _MOST_UNSEEN:
            hidden = f"Thinning may have hidden a part of the event worth {sample.most_unseen:.2g} times the estimate."
            return [(SUSPECT, f"{hidden} Use {self._plan.remedy}.")]
        if not sample.rel_error > self._plan.erratic:
            return []
        warning = (
            f"The repetitions differ by {sample.rel_error:.2g} times their mean, so few of them may hold the "
            f"paths that matter. Use {self._plan.remedy}."
        )
        return [(SUSPECT, warning)]


@dataclass(frozen=True, kw_only=True)
class SplittingPlan(Plan):
    traits: Traits = field(default_factory=Traits)
    known: ExactReference = field(default_factory=ExactReference)
    may_have_proposal = False
    fewest_repetitions: ClassVar[int] = FEWEST_REPETITIONS
    # Repetitions that differ more than this are a sign that few of them hold the paths that matter.
    erratic: ClassVar[float] = 2.0
    # The share of the time left after which drawing stops, if `searches` follow.
    drawing_time: ClassVar[float] = SEARCHED_DRAWING_TIME
    # A pilot passes with this `need`. A few cautious trials overstate it, and other methods may be slower still.
    tolerated_need: ClassVar[float] = 1.0
    remedy: ClassVar[str] = "more --paths, or another method"

    @abstractmethod
    def design(self, key_data: np.ndarray, request: Request) -> Design:
        """On random numbers that no repetition uses."""

    def searches(self, design: Design, key_data: np.ndarray, request: Request) -> list[Search]:
        """The checks for a part of the event that the repetitions miss. Their sample has a draw for each."""
        return []

    def explaining(self) -> AbstractContextManager[None]:
        """Within this, an invalid path is reported in the model's own terms."""
        return nullcontext()

    def _designed(self, key_data: np.ndarray, request: Request) -> Design:
        if not request.choice.is_normal or request.choice.weight_bound is not None:
            raise InputError("The interval of splitting can be 'student' or 'normal'.")
        with self.explaining():
            return self.design(key_data, request)

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        started, design = request.clock.working(), self._designed(key_data, request)
        designing = request.clock.working() - started
        return self._repeated(design, key_data, request).after_learning(designing)

    def pilot(self, key_data: np.ndarray, request: Request) -> Trial:
        design = self._designed(key_data, request)
        need, trouble = (math.inf, "got stuck") if design.repeat is None else (0.0, None)
        if (trial := design.trial) is not None:
            error = trial.rel_error if trial.hits > 1 else trial.paths
            width = 2 * error / math.sqrt(trial.paths)
            # That bound falls with the number of repetitions itself, and not with its root.
            width = max(width, math.sqrt(min(trial.most_unseen / 2, 1e100) * (request.rule.rel_error or 0.05)))
            need = need_of(request, width, design.work)
            need = max(need, self._least_need(design, request))
            is_slow = need > self.tolerated_need
            # Repetitions that miss the paths that matter look cheap, so an erratic pilot is worse than it seems.
            erratic = error > 2 * self.erratic or 2 * trial.hits < trial.paths or self._stays_unsteady(design)
            need, trouble = (100 * need, "was erratic") if erratic else (need, "was too slow" if is_slow else None)
            if not erratic and self._misses_a_part(trial, width, request):
                need, trouble = 1000 * max(need, 1), MISSED
        finish = partial(self._repeated, design, key_data, request)
        return Trial(self.method, trouble, need, finish, explores=True, sample=trial)

    def _stays_unsteady(self, design: Design) -> bool:
        """Whether repetitions differ much though they can grow no larger, which is a sign of heavy tails."""
        return False

    def _least_need(self, design: Design, request: Request) -> float:
        """The share of a time limit that the fewest repetitions take, if they cannot be made smaller."""
        return 0.0

    def _misses_a_part(self, trial: Sample, width: float, request: Request) -> bool:
        if request.search is None or self.traits.is_ensemble or self.traits.bounds_unseen:
            return False
        found = request.search.look(trial, width, self.traits, request)
        return isinstance(found, Unseen) and found.matters(width)

    def _repeated(self, design: Design, key_data: np.ndarray, request: Request) -> Run:
        if design.repeat is None:
            return self.ran(self._stuck(design.levels), Details())
        estimator = _Repetitions(self, design, key_data, request)
        with self.explaining():
            (outcome,) = draw_and_judge(estimator, request)
        outcome = beside_pilots(outcome, {} if design.trial is None else {self.method: design.trial})
        sample, particles = outcome.sample, design.particles
        by_path = replace(sample, paths=sample.paths * particles, rel_error=sample.rel_error * particles**0.5)
        details = Details(source=None if (source := design.source) is None else lambda: source)
        details.repetitions = len(estimator.done)
        run = self.ran(replace(outcome, sample=by_path), details)
        return replace(run, reason=f"{self.reason or ''} {self._summary(design, sample.paths)}".strip())

    def _summary(self, design: Design, repetitions: int) -> str:
        return f"{repetitions:,} repetitions of {design.levels} levels."

    def _why_stuck(self, levels: int) -> str:
        return f"Splitting climbed {levels} levels and got no nearer to the target"

    def _stuck(self, levels: int) -> Outcome:
        warning = (
            f"{self._why_stuck(levels)}, so nothing is known of "
            "the probability. Raise --time-limit or --max-states, or give a proposal."
        )
        return nothing_known(self.known, self.traits.is_probability, "stalled", warning)
