"""Samplers over listed states."""
