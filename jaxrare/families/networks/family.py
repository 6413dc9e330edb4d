"""Networks as a family. Solving one needs no JAX."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrare.families.family import Family
from jaxrare.families.networks.frontier import log_unreliability
from jaxrare.families.networks.model import Network, network_warnings, ready_network
from jaxrare.runtime.budget import Budget

if TYPE_CHECKING:
    from jaxrare.methods.examples import Wanted
    from jaxrare.report.examples import Example


class NetworkFamily(Family):
    solves_first = True

    def asked(self, model: Network, question: object) -> tuple[Network, None]:
        """A user's question is the terminals."""
        return ready_network(model, question), None

    def solve(self, model: Network, question: None, max_states: int, budget: Budget) -> tuple[float, int]:
        return log_unreliability(model, max_states, budget)

    def examples(self, model: Network, question: None, source: Any, wanted: "Wanted") -> "tuple[None, list[Example]]":
        """Which links have failed, in the order of `model.links`."""
        import jax

        from jaxrare.methods.examples import first_streams
        from jaxrare.report.examples import Example

        links = jax.jit(jax.vmap(type(source.sampler).links, (None, 0)))
        return None, [
            Example(None, {"failed": ~row})
            for row in np.asarray(links(source.sampler, first_streams(source, wanted))[0])
        ]

    def warnings(self, model: Network) -> list[str]:
        return network_warnings(model)

    def size(self, model: Network) -> dict[str, Any]:
        return {"nodes": len(model.nodes), "links": len(model.links)}

    def contents(self, model: Network) -> dict[str, Any]:
        return {name: value for name, value in vars(model).items() if name not in ("nodes", "_labels", "_doubts")}


FAMILY = NetworkFamily()
