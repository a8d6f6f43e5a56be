"""The global search: explore, descend from many starts, and hop between basins."""
