"""Plans and exact values for the models that are no Markov chains."""

from typing import Any

from jaxrare.models.family import Family, given_log_value
from jaxrare.models.network import Network
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError
from jaxrare.solvers.frontier import log_unreliability


def family_plan(model: Family, choice: Any) -> Any:
    from jaxrare.models.static import Static
    from jaxrare.models.walks import Ruin, VectorWalk, Walk
    from jaxrare.workflows.network_plans import network_plan
    from jaxrare.workflows.static_plans import static_plan
    from jaxrare.workflows.walk_plans import ruin_plan, vector_plan, walk_plan

    if choice.proposal is not None and not isinstance(model, Static):
        raise InputError("A walk or a network takes a method, not a proposal.")
    planners: dict[type, Any] = {
        Static: static_plan,
        Walk: walk_plan,
        Ruin: ruin_plan,
        VectorWalk: vector_plan,
        Network: network_plan,
    }
    return next(plan for kind, plan in planners.items() if isinstance(model, kind))(model, choice)


def log_exact(model: Family, max_states: int) -> tuple[float, int]:
    """And the states that it took."""
    if isinstance(model, Network):
        return log_unreliability(model, max_states, Budget(6e10))
    from jaxrare.models.walks import Ruin, Walk
    from jaxrare.solvers.twists import log_gamblers_ruin, log_walk_moment

    value = given_log_value(model)
    if isinstance(model, Walk | Ruin):
        value = log_walk_moment(model, 0.0, 1) if isinstance(model, Walk) else log_gamblers_ruin(model)
    if value is None:
        raise InputError("This model has no closed form. Use `estimate`.")
    return value, 0
