"""Run one traced function on many items at once, with the items on the last axis."""
