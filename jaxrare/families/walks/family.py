"""Walks as a family. Each kind has its own methods, and some have closed forms."""

from jaxrare.families.family import Family, given_log_value
from jaxrare.families.static.laws.operations import is_light
from jaxrare.families.table import Methods
from jaxrare.families.walks import HEAVY_RUIN, LIGHT_RUIN, VECTOR_WALKS, WALKS
from jaxrare.families.walks.model import Ruin, VectorWalk, Walk
from jaxrare.families.walks.twists import log_gamblers_ruin, log_walk_moment
from jaxrare.runtime.budget import Budget

AnyWalk = Walk | Ruin | VectorWalk


class WalkFamily(Family):
    def methods(self, model: AnyWalk) -> Methods:
        if isinstance(model, Ruin):
            return LIGHT_RUIN if is_light(model.increment) else HEAVY_RUIN
        return WALKS if isinstance(model, Walk) else VECTOR_WALKS

    def solve(self, model: AnyWalk, question: None, max_states: int, budget: Budget) -> tuple[float | None, int]:
        if isinstance(model, Walk):
            return log_walk_moment(model, 0.0, 1), 0
        return log_gamblers_ruin(model) if isinstance(model, Ruin) else given_log_value(model), 0


FAMILY = WalkFamily()
