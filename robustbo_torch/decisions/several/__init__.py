"""Several goals at once: their compromise, and the front of what can be had."""
