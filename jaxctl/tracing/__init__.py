"""A user's traced function as a graph of operations, and what a search can learn from that."""
