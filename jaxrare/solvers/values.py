"""The exact answer to any question, by the solver that suits it."""

import numpy as np

from jaxrare.models.chains.chain import Chain, Reach, window_of
from jaxrare.models.chains.problem import Problem, reduce_chain
from jaxrare.models.family import Family, given_log_value
from jaxrare.models.network import Network
from jaxrare.models.questions.measures import Measure
from jaxrare.numerics.logs import log
from jaxrare.runtime.budget import Budget
from jaxrare.solvers.each_state import log_values_from
from jaxrare.solvers.frontier import log_unreliability
from jaxrare.solvers.moments import log_probabilities
from jaxrare.solvers.timed.uniformisation import log_timed
from jaxrare.solvers.totals import log_totals


def log_values_of(problem: Problem, budget: Budget) -> np.ndarray:
    """The answer from each row."""
    if problem.timing is not None:
        return log_timed(problem, np.array([problem.timing.horizon]), budget)[0]
    return (log_probabilities if problem.reward is None else log_totals)(problem, budget)


def log_chain_value(chain: Chain, measure: Measure, budget: Budget) -> float:
    """From the chain's start. It may be infinite."""
    if isinstance(measure, Reach) and window_of(measure)[1] is None:
        # One value alone needs less accuracy in the other states.
        problem = reduce_chain(chain, measure)
        return float(log_values_of(problem, budget)[0] if problem.certain is None else log(problem.certain))
    starts = chain.start > 0
    logs = log_values_from(chain, measure, starts, budget)[starts]
    return float(logs[0] if np.all(logs == logs[0]) else np.logaddexp.reduce(log(chain.start[starts]) + logs))


def log_family_value(model: Family, max_states: int, budget: Budget) -> tuple[float | None, int]:
    """And the states that it took. None if there is no closed form."""
    if isinstance(model, Network):
        return log_unreliability(model, max_states, budget)
    # These import JAX, which solving a chain or a network does without.
    from jaxrare.models.walks import Ruin, Walk
    from jaxrare.solvers.twists import log_gamblers_ruin, log_walk_moment

    if isinstance(model, Walk):
        return log_walk_moment(model, 0.0, 1), 0
    return log_gamblers_ruin(model) if isinstance(model, Ruin) else given_log_value(model), 0


def why_zero(chain: Chain, reach: Reach) -> list[str]:
    """A probability of exactly 0 often comes from a slip in the question."""
    if reach.weak:
        return []
    if not chain.mask(reach.target).any():
        return ["No state is a target, so the probability is exactly 0. Check the property and the labels."]
    if reach.ignore_at_start == "nothing" and chain.mask(reach.avoid)[chain.start > 0].all():
        return [
            "The chain starts in a state that the property avoids, so the probability is exactly 0. To ask for "
            'the target before a return to the start, write P=? [ X (!"a" U "b") ].'
        ]
    return []
