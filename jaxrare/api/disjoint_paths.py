"""A network's disjoint paths."""

from collections.abc import Hashable, Sequence

from jaxrare.formats.load import Constants, Model, load
from jaxrare.methods.networks.disjoint_paths import DisjointPaths, disjoint_paths_of
from jaxrare.methods.networks.planner import certain_answer
from jaxrare.models.network import Network, ready_network
from jaxrare.runtime.errors import InputError


def disjoint_paths(
    model: Model,
    terminals: Sequence[Hashable] | None = None,
    *,
    const: Constants = None,
    orders: Sequence[float] | None = None,
) -> DisjointPaths:
    """Find the paths that the method "disjoint-paths" skips over, and test whether that is efficient.

    `orders` has each link's b in q = Θ(ε^b). If None, ε is the largest failure probability, and b is rounded.
    """
    network = load(model, const=const)
    if not isinstance(network, Network):
        raise InputError("Disjoint paths belong to a network.")
    if (answer := certain_answer(network := ready_network(network, terminals))) is not None:
        raise InputError(f"The probability is exactly {answer:g}, so there is nothing to skip.")
    return disjoint_paths_of(network, orders)
