"""The Newton step of many chains that share their controls."""
