"""A fault tree's exact value by its independent modules, and the causes of its failure."""
