"""JANI: its JSON, its models and its properties."""
