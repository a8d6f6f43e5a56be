"""The deterministic index search along a space-filling curve."""
