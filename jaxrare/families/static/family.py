"""Static models as a family."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from jaxrare.families.family import Family
from jaxrare.families.static.examples import static_examples
from jaxrare.families.static.gradient import check_static, static_gradient
from jaxrare.families.static.laws.light import Law
from jaxrare.families.static.methods.auto import weighing_planner
from jaxrare.families.static.methods.fixed import StaticJob
from jaxrare.families.static.model import Static, form_of
from jaxrare.families.static.sampler import static_sampler, twisted_laws, twists_to
from jaxrare.families.static.tail import static_tail
from jaxrare.families.static.twisting import TwistState
from jaxrare.methods.examples import Wanted
from jaxrare.methods.gradients import GradientSampling, Parametric
from jaxrare.methods.tails import TailSample
from jaxrare.report.examples import Example
from jaxrare.trust.request import Request


class StaticFamily(Family):
    def is_probability(self, model: Static, question: None) -> bool:
        return form_of(model).is_probability

    def first_state(self, model: Static, question: object, proposal: object) -> TwistState:
        return TwistState(static_sampler(model, twists_to(model, proposal)), np.float64(-np.inf))

    def proposal_in(self, model: Static, state: TwistState) -> list[Law]:
        return twisted_laws(model, np.asarray(state.sampler.twists))

    def gradient_sampling(self, parametric: Parametric) -> GradientSampling:
        check_static(parametric)
        method = weighing_planner(parametric(parametric.values)[0]).name
        return GradientSampling(partial(static_gradient, parametric), method=method)

    def tail(self, job: StaticJob, request: Request, deepest: float) -> TailSample:
        return static_tail(job, request, deepest)

    def examples(self, model: Static, question: None, source: Any, wanted: Wanted) -> tuple[None, list[Example]]:
        return None, static_examples(model, source, wanted)

    def reliability_index(self, model: Static, log_estimate: float) -> float | None:
        return -float(ndtri_exp(min(log_estimate, 0.0))) if form_of(model).is_probability else None


FAMILY = StaticFamily()
