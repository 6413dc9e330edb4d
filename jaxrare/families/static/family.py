"""Static models as a family."""

import numpy as np
from scipy.special import ndtri_exp

from jaxrare.families.family import Family
from jaxrare.families.static.laws.light import Law
from jaxrare.families.static.model import Static, form_of
from jaxrare.families.static.sampler import static_sampler, twisted_laws, twists_to
from jaxrare.families.static.twisting import TwistState


class StaticFamily(Family):
    def is_probability(self, model: Static, question: None) -> bool:
        return form_of(model).is_probability

    def first_state(self, model: Static, question: object, proposal: object) -> TwistState:
        return TwistState(static_sampler(model, twists_to(model, proposal)), np.float64(-np.inf))

    def proposal_in(self, model: Static, state: TwistState) -> list[Law]:
        return twisted_laws(model, np.asarray(state.sampler.twists))

    def reliability_index(self, model: Static, log_estimate: float) -> float | None:
        return -float(ndtri_exp(min(log_estimate, 0.0))) if form_of(model).is_probability else None


FAMILY = StaticFamily()
