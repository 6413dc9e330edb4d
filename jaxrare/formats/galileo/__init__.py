"""Galileo files of fault trees."""
