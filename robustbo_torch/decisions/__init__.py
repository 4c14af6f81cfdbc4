"""Which setting to use today."""
