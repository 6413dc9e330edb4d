"""Chains given by variables and guarded commands."""
