"""What can be found out about some rules before they are sampled."""
