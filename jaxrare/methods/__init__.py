"""Every way to estimate, and the one table that lists them."""
