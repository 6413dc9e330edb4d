"""Draws that are aimed at the conditions on a step's noise, which splitting cannot follow."""
