"""Turn a file of measurements, as people, loggers and spreadsheets save it, into numbers."""
