"""The proposals that users name or give, and their tables for a chain whose states are listed."""
