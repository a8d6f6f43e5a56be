"""Find the kinks, jumps and roots of a graph, and smooth them."""
