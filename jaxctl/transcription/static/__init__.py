"""A static problem as a Program."""
