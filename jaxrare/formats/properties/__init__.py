"""Properties: their files, their syntax and their meaning."""
