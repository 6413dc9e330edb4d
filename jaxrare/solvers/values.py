"""The exact answer to any question, by the solver that suits it."""

import numpy as np

from jaxrare.models.chains.chain import Chain, Reach, window_of
from jaxrare.models.chains.problem import Problem, reduce_chain
from jaxrare.models.family import Family, given_log_value
from jaxrare.models.long_run import LongRun
from jaxrare.models.network import Network
from jaxrare.models.totals import Total, reduce_total
from jaxrare.numerics.logs import ZERO
from jaxrare.runtime.budget import Budget
from jaxrare.solvers.bounded import log_bounded_probability
from jaxrare.solvers.frontier import log_unreliability
from jaxrare.solvers.moments import log_probabilities
from jaxrare.solvers.steady import log_long_run
from jaxrare.solvers.totals import log_totals
from jaxrare.solvers.uniformisation import log_timed


def log_values_of(problem: Problem, budget: Budget) -> np.ndarray:
    """The answer from each row."""
    if problem.timing is not None:
        return log_timed(problem, np.array([problem.timing.horizon]), budget)[0]
    return (log_probabilities if problem.reward is None else log_totals)(problem, budget)


def log_chain_value(chain: Chain, question: Reach | Total | LongRun, budget: Budget) -> float:
    if isinstance(question, LongRun):
        return log_long_run(chain, chain.mask(question.states), budget)
    if isinstance(question, Reach) and window_of(question)[1] is not None:
        return log_bounded_probability(chain, question, budget)
    problem = reduce_total(chain, question) if isinstance(question, Total) else reduce_chain(chain, question)
    return float(log_values_of(problem, budget)[0]) if problem.rows else ZERO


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
