"""What a person sees: text, HTML and figures. It reads results, and leaves the state of pyplot alone. Private."""
