"""The methods for networks."""
