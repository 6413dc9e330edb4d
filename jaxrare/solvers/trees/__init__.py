"""Fault trees, solved module by module, and the causes of their failure."""
