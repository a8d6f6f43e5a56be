"""Results as files, tables, text and plots."""
