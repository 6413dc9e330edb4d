"""Kinds of hidden mechanism that are kept out of development, to test a search on what it was not made for."""

CHAINS = ()
STATIC = ()
