"""Reading and writing a table of runs, as people save them."""
