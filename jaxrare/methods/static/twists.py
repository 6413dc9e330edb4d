"""The plan of a static model under a twist of each input."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np

from jaxrare.engine.runner import InvalidPathError
from jaxrare.methods.paths.parametric import Learner, ParametricPlan
from jaxrare.methods.planner import Job
from jaxrare.methods.static.coverage import StaticCoverage, coverage_of
from jaxrare.models.family import given_log_value
from jaxrare.models.static import Static, closed_moment, form_of
from jaxrare.numerics.streams import path_seeds, stream_at
from jaxrare.proposals.faults import invalid_at
from jaxrare.proposals.mixtures.inputs import Inputs
from jaxrare.proposals.mixtures.mixture import Mixture, twisted
from jaxrare.proposals.mixtures.saved import starting_twists, twist_parameters
from jaxrare.proposals.parameters import Parameters
from jaxrare.proposals.static_sampler import static_sampler
from jaxrare.trust.checks import Search
from jaxrare.trust.estimator import Traits
from jaxrare.trust.function_coverage import LogWeights, Searched
from jaxrare.trust.request import Request
from jaxrare.trust.samples import Sample
from jaxrare.trust.verdict import Knowledge, knowledge_of

StaticJob = Job[Static, None]
BETTER = "the method 'auto', which tries 'mixture' and 'splitting'"


@dataclass(frozen=True, kw_only=True)
class TwistPlan(ParametricPlan):
    """It uses what closed forms the model has if `solving`."""

    model: Static
    solving: bool
    coverage: StaticCoverage
    takes_one_step = True

    def knowledge(self, entries: np.ndarray, deadline: float) -> Knowledge:
        if not self.solving:
            return Knowledge()
        return knowledge_of(given_log_value(self.model), closed_moment(self.model, entries, 2))

    def searches(self, entries: np.ndarray, words: np.ndarray, request: Request) -> list[Search]:
        # Where every weight is 0 or 1, the sample lacks nothing that its interval does not allow for.
        if self.traits.counts_hits:
            self.coverage.check_rounding(request.clock)
            return []

        def weighing(searched: Searched, index: int, run: Sample) -> tuple[LogWeights, float]:
            return self.coverage.beyond_sample(self.mixture(self.coverage.inputs, entries[index]), searched, run)

        return [self.coverage.check(weighing, self.traits.better, request)]

    def mixture(self, inputs: Inputs, entries: np.ndarray) -> Mixture:
        return twisted(inputs, entries[None])

    def proposal(self, entries: np.ndarray) -> Parameters:
        return twist_parameters(self.model, entries)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except InvalidPathError as error:
            assert error.path is not None
            sampler, words, number = error.path
            statistics = sampler.draw(stream_at(path_seeds(words, jnp.asarray(number)), jnp.int32(0)))
            raise invalid_at(static_sampler(self.model, np.zeros(len(statistics))), statistics) from None


def twist_plan(method: str, job: StaticJob, learner: Learner | None = None) -> TwistPlan:
    """It starts from the job's proposal, or else from the model's own laws."""
    return TwistPlan(
        method=method,
        traits=Traits(form_of(job.model).is_probability, better=BETTER),
        entries=starting_twists(job.model, job.proposal),
        build=partial(static_sampler, job.model),
        learner=learner,
        model=job.model,
        solving=job.max_states > 0,
        coverage=coverage_of(job),
    )
