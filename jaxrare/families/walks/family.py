"""Walks as a family. Each kind has its own methods, and some have closed forms."""

from typing import Any

from jaxrare.families.family import Family
from jaxrare.families.static.laws.operations import is_light
from jaxrare.families.table import Methods
from jaxrare.families.walks import HEAVY_RUIN, LIGHT_RUIN, VECTOR_WALKS
from jaxrare.families.walks.model import Ruin, VectorWalk, Walk
from jaxrare.families.walks.twists import log_gamblers_ruin, log_walk_moment
from jaxrare.methods.examples import STEP, Wanted, replayed_hits, watching
from jaxrare.report.examples import Example
from jaxrare.runtime.budget import Budget


class _AnyWalk(Family):
    def examples(self, model: Any, question: None, source: Any, wanted: Wanted) -> tuple[str, list[Example]]:
        hits = replayed_hits(source, watching(source.sampler.position), wanted)
        return STEP, [Example(steps, {"position": positions}) for steps, positions in hits]


class _Walks(_AnyWalk):
    def solve(self, model: Walk, question: None, max_states: int, budget: Budget) -> tuple[float | None, int]:
        return log_walk_moment(model, 0.0, 1), 0


class _Ruins(_AnyWalk):
    def methods(self, model: Ruin) -> Methods:
        return LIGHT_RUIN if is_light(model.increment) else HEAVY_RUIN

    def solve(self, model: Ruin, question: None, max_states: int, budget: Budget) -> tuple[float | None, int]:
        return log_gamblers_ruin(model), 0


class _VectorWalks(_AnyWalk):
    def methods(self, model: VectorWalk) -> Methods:
        return VECTOR_WALKS


FAMILY, RUINS, VECTORS = _Walks(), _Ruins(), _VectorWalks()
