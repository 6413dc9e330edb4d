"""The search of a function's branches, by subset simulation on the particle engine."""
