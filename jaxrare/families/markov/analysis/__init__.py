"""What the host can find out about some rules before anything is compiled."""
