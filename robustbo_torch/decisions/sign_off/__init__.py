"""What is asked of a recommendation before it is used. Each takes one problem, and no batch."""
