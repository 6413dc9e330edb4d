"""Static models as a family."""

from scipy.special import ndtri_exp

from jaxrare.families.family import Family
from jaxrare.families.static.model import Static, form_of


class StaticFamily(Family):
    def is_probability(self, model: Static, question: None) -> bool:
        return form_of(model).is_probability

    def reliability_index(self, model: Static, log_estimate: float) -> float | None:
        return -float(ndtri_exp(min(log_estimate, 0.0))) if form_of(model).is_probability else None


FAMILY = StaticFamily()
