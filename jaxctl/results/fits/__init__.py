"""A Fit, with its printing, plot and files."""
