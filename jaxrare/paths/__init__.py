"""The path engine: independent paths of any sampler, over lanes and devices."""
