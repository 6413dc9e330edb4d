"""Coverage: a model's conditions are listed, searched by particles, and accounted for.

A mechanism that a sample misses has to be written somewhere in the model. `chains` finds it in rules, and `functions`
in a function of random inputs. Both run on the engine of `jaxrare.smc`.
"""
