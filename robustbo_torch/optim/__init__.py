"""Searches that know no model."""
