"""Uniformisation, for questions with a time bound."""
