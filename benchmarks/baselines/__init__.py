"""The methods that the papers compare with, and other libraries' ways to do the same jobs."""
