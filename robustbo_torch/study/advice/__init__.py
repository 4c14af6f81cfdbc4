"""The numerical side of a study: its models, its next runs and its answers."""
