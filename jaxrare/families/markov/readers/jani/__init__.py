"""JANI models."""
