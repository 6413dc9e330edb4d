"""The search of a chain's conditions, by a weighted ensemble on the particle engine."""
