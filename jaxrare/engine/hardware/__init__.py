"""Devices, their memory, and the processes that hold them."""
