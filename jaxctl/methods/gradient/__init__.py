"""Local methods that use derivatives."""
