"""One probability, with its interval and a verdict."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

from jaxrare.api.answering import estimated
from jaxrare.api.estimate_result import Estimate
from jaxrare.api.wishes import Wishes
from jaxrare.formats.load import Constants, Model
from jaxrare.formats.questions import Question
from jaxrare.methods.table import AUTO
from jaxrare.models.rules.listing import DEFAULT_MAX_STATES
from jaxrare.runtime.options import Options
from jaxrare.runtime.peers import together

if TYPE_CHECKING:
    from jaxrare.engine.hardware.devices import Device
    from jaxrare.engine.sampler import Sampler
    from jaxrare.methods.choosing import MethodChoice
    from jaxrare.numerics.streams import Key


@together()
def estimate(
    model: "Model | Sampler",
    question: Question | Sequence[Hashable] = None,
    *,
    key: "Key",
    const: Constants = None,
    method: "MethodChoice" = AUTO,
    options: Options = None,
    proposal: object = None,
    paths: int | None = None,
    rel_error: float | None = None,
    time_limit: float | None = None,
    confidence: float = 0.95,
    interval: str = "auto",
    weight_bound: float | None = None,
    sensitivities: bool | Sequence[str] = False,
    max_states: int = DEFAULT_MAX_STATES,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    devices: "Sequence[Device] | None" = None,
    progress: bool = False,
) -> Estimate:
    """Estimate a probability or an expectation and say whether the answer can be trusted.

    Where the method "auto" can solve the model, it reports that value and samples nothing, unless `paths`, a proposal
    or sensitivities are asked for.

    Args:
        model, const: as for `load`; or a `jaxrare.engine.Sampler`, which is sampled as it is.
        question: a property's text, or an object such as a `Reach`; a network's terminals; the model's own if None.
        key: an integer seed or a JAX key.
        method, options: a name and its options, as `jaxrare methods` lists them; or a `Method` or an update rule
            of your own (see `jaxrare.learning.UpdateRule`), its class, or "file.py:name".
        proposal: to sample, or for "ce" to start from: a `Proposal` or its path, a `ValueFunction`, a matrix, or a
            model with the same variables.
        paths, rel_error, time_limit: the first one reached stops the run; rel_error=0.01 if none is given.
            `rel_error` is the interval's half-width over the estimate. `time_limit` is in seconds.
        confidence, interval: the interval's level, and its kind: "student", "normal", "bounded", or for crude
            sampling "wilson" or "clopper-pearson". "auto" is "wilson" where that applies, and else "student".
        weight_bound: a number that no weight exceeds, where you know one and jaxrare does not.
        sensitivities: True, or some names, for the probability's derivatives in the model's real constants.
        max_states: the most states that may be listed or solved.
        max_steps: a path that gets this long is truncated, which spoils the verdict. If None, 1e6, or
            more for a walk that needs it.
        chunk_size, devices: the paths that a device holds at once, and the JAX devices; all by default.
        progress: show a bar on standard error.
    """
    wishes = Wishes(
        key, method, options, proposal, paths, rel_error, time_limit, confidence, interval, weight_bound, sensitivities,
        max_states, max_steps, chunk_size, devices,
    )  # fmt: skip
    return estimated(model, question, const, wishes, progress)
