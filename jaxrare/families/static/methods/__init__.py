"""The methods for static models."""
