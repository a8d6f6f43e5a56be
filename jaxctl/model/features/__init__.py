"""One object for each feature, which supplies its own variables, rows, labels and checks."""
