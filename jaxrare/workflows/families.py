"""Plans and exact values for the models that are no Markov chains."""

import hashlib
from typing import Any

import numpy as np

from jaxrare._budget import Budget
from jaxrare._errors import InputError
from jaxrare.models.family import Family
from jaxrare.models.network import Network
from jaxrare.solvers.frontier import log_unreliability


def asked(model: Family, question: Any) -> Family:
    if isinstance(model, Network):
        return model._asked(question)
    if question is not None:
        raise InputError(f"This model holds its own question, {model.question}, and takes no other.")
    return model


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

    value = model._log_exact
    if isinstance(model, Walk | Ruin):
        value = log_walk_moment(model, 0.0, 1) if isinstance(model, Walk) else log_gamblers_ruin(model)
    if value is None:
        raise InputError("This model has no closed form. Use `estimate`.")
    return value, 0


def fingerprint(model: Family) -> str:
    """Of its numbers, and of its functions' names."""
    import jax

    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(
        {name: value for name, value in vars(model).items() if name not in ("nodes", "_labels")}
    ):
        digest.update(getattr(leaf, "__name__", "function").encode() if callable(leaf) else np.asarray(leaf).tobytes())
    return digest.hexdigest()[:16]
