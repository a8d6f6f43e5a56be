"""Turn a Model into a Program: by single shooting for searches, or lifted for Newton methods."""
