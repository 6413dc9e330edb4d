"""What a user's own method is given, and how its options are set."""
