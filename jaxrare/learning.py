"""Learning as pure steps, for use under `jit`, `vmap` and `scan`."""

from jaxrare.api.steps import ce_init, ce_proposal, ce_step, vm_step
from jaxrare.families.markov.learning.own_rule import Counts, UpdateRule
from jaxrare.updates.gradient import gradient_init, gradient_step

__all__ = ["Counts", "UpdateRule", "ce_init", "ce_proposal", "ce_step", "gradient_init", "gradient_step", "vm_step"]
