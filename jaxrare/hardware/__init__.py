"""Devices, their memory, hosts, and what the installed JAX can compile."""
