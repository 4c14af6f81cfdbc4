"""Where to look next: one file a method."""
