"""The learning steps that more than one family uses."""
