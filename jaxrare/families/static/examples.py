"""Examples of a static model's failures: its inputs, by their names."""

import math

import jax
import numpy as np

from jaxrare.families.static.inputs import Inputs
from jaxrare.families.static.model import Static, calling_of
from jaxrare.families.static.sampler import static_sampler
from jaxrare.methods.examples import Wanted, first_streams
from jaxrare.methods.sources import Points, Sampled
from jaxrare.numerics.streams import fold_in
from jaxrare.report.examples import Example
from jaxrare.smc.genealogy import drawn_by_weight

# The repetitions of subset simulation: at least so many, and so many of their particles for each example.
_FEWEST_REPETITIONS, _CHOICE = 8, 20


def static_examples(model: Static, source: Sampled | Points, wanted: Wanted) -> list[Example]:
    inputs, calling = Inputs(model.inputs), calling_of(model)
    if isinstance(source, Sampled):
        statistics = jax.jit(lambda sampler, streams: jax.vmap(sampler.draw)(streams))(
            source.sampler, first_streams(source, wanted)
        )
    else:
        repetitions = max(math.ceil(_CHOICE * wanted.count / source.per_key), _FEWEST_REPETITIONS)
        scores, log_weights = source.draw(fold_in(wanted.key_data, np.arange(repetitions)))
        points = inputs.from_normal(scores[drawn_by_weight(log_weights, wanted.count, wanted.random)])
        statistics = inputs.origins + inputs.units * points
    plain = static_sampler(model, np.zeros(inputs.size))
    rows = np.asarray(jax.jit(lambda sampler, statistics: jax.vmap(sampler.inputs)(statistics))(plain, statistics))
    return [Example(None, calling.named(row)) for row in rows]
