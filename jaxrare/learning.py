"""Learning as pure steps, for use under `jit`, `vmap` and `scan`."""

from jaxrare.api.learn import ce_init, ce_proposal, ce_step, vm_step
from jaxrare.families.markov.learning.cross_entropy import Counts, UpdateRule
from jaxrare.updates.gradient import gradient_init, gradient_step

__all__ = ["Counts", "UpdateRule", "ce_init", "ce_proposal", "ce_step", "gradient_init", "gradient_step", "vm_step"]
