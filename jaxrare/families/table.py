"""The methods for each family of models. A method's module is imported only when it is asked for."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxrare.runtime.errors import unknown

if TYPE_CHECKING:
    from jaxrare.methods.planner import Planner

AUTO = "auto"


@dataclass(frozen=True)
class Methods:
    """For one family of `models`. A method's home is the module and the class of its `Planner`, within this folder.

    The first of the `learners` is what `auto` means in a study. `given` is the home of the method that samples a
    user's proposal as it is.
    """

    models: str
    homes: Mapping[str, str]
    learners: tuple[str, ...] = ()
    given: str | None = None

    def planner(self, name: str) -> "Planner[Any]":
        """With its default options."""
        if name not in self.homes:
            raise unknown("method" if self is CHAINS else f"method for {self.models}", name, self.homes)
        return planner_at(self.homes[name])


CHAINS = Methods(
    "a Markov chain",
    {
        AUTO: "chains.auto:ChainAuto",
        "ce": "chains.cross_entropy:CrossEntropy",
        "vm": "chains.cross_entropy:VarianceMinimisation",
        "crude": "chains.fixed:Crude",
        "uniform": "chains.fixed:Uniform",
        "swap": "chains.fixed:Swap",
        "zero-variance": "chains.zero_variance:ZeroVariance",
        "sfb": "chains.failure_biasing:SimpleBiasing",
        "bfb": "chains.failure_biasing:BalancedBiasing",
        "zva": "chains.zva:Approximation",
        "value": "chains.value:LearnedValue",
        "least-squares": "chains.least_squares:LeastSquares",
        "projection": "chains.projection:Projection",
        "splitting": "chains.splitting:Splitting",
        "ensemble": "chains.ensemble:WeightedEnsemble",
        "sequences": "chains.sequences:FailureSequences",
    },
    learners=("ce", "vm", "value", "least-squares"),
    given="chains.given:Given",
)
STATIC = Methods(
    "a static model",
    {
        AUTO: "auto:Auto",
        "mixture": "static.mixture:RegionMixture",
        "crude": "static.fixed:StaticCrude",
        "ce": "static.cross_entropy:StaticCrossEntropy",
        "vm": "static.cross_entropy:StaticVarianceMinimisation",
        "gradient": "static.gradient:Gradient",
        "splitting": "static.splitting:SubsetSimulation",
    },
    learners=("ce", "vm", "gradient", "mixture"),
    given="static.fixed:GivenTwists",
)
WALKS = Methods(
    "a walk",
    {
        AUTO: "auto:Auto",
        "state-dependent": "walks.state_dependent:StateDependent",
        "twist": "walks.twist:WalkTwist",
        "crude": "walks.crude:WalkCrude",
    },
)
LIGHT_RUIN = Methods(
    "a ruin problem with a light tail",
    {AUTO: "auto:Auto", "twist": "walks.twist:RuinTwist", "crude": "walks.crude:RuinCrude"},
)
HEAVY_RUIN = Methods(
    "a ruin problem with a heavy tail",
    {
        AUTO: "auto:Auto",
        "blanchet-glynn-refined": "walks.blanchet_glynn:RefinedBlanchetGlynn",
        "blanchet-glynn": "walks.blanchet_glynn:BlanchetGlynn",
        "crude": "walks.crude:RuinCrude",
    },
)
VECTOR_WALKS = Methods(
    "a walk of vectors",
    {
        AUTO: "auto:Auto",
        "mixture": "walks.mixture:Mixture",
        "twist": "walks.twist:VectorTwist",
        "crude": "walks.crude:VectorCrude",
    },
)
NETWORKS = Methods(
    "a network",
    {
        AUTO: "auto:Auto",
        "crude": "networks.crude:NetworkCrude",
        "disjoint-paths": "networks.disjoint_paths:Skipping",
        "zva": "networks.zva:CutStrata",
    },
)
TABLE = (CHAINS, STATIC, WALKS, LIGHT_RUIN, HEAVY_RUIN, VECTOR_WALKS, NETWORKS)
NAMES = tuple(dict.fromkeys(name for family in TABLE for name in family.homes))
LEARNERS = tuple(dict.fromkeys(name for family in TABLE for name in family.learners))


def is_auto(method: object) -> bool:
    return isinstance(method, str) and method == AUTO


def planner_at(home: str) -> "Planner[Any]":
    module, _, name = home.partition(":")
    return getattr(import_module(f"jaxrare.methods.{module}"), name)()


def methods_for(model: object) -> Methods:
    # Imported here, so that the command's help does not wait for JAX.
    from jaxrare.families.networks.model import Network
    from jaxrare.families.static.laws.operations import is_light
    from jaxrare.families.static.model import Static
    from jaxrare.families.walks.model import Ruin, VectorWalk, Walk

    if isinstance(model, Ruin):
        return LIGHT_RUIN if is_light(model.increment) else HEAVY_RUIN
    families = {Static: STATIC, Walk: WALKS, VectorWalk: VECTOR_WALKS, Network: NETWORKS}
    return next((methods for kind, methods in families.items() if isinstance(model, kind)), CHAINS)
