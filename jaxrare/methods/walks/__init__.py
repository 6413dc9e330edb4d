"""The methods for random walks."""
