"""The rules by which a study chooses its runs, and the state that they read. `planner.py` has their order."""
