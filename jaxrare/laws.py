"""Laws for the inputs of static models and the increments of walks."""

from jaxrare.models.heavy_laws import Lognormal, Pareto, Weibull
from jaxrare.models.laws import Bernoulli, Custom, Exponential, Gamma, Normal, Poisson

__all__ = ["Bernoulli", "Custom", "Exponential", "Gamma", "Lognormal", "Normal", "Pareto", "Poisson", "Weibull"]
