"""Solutions, fronts and statuses, with their files, tables and plots."""
