"""The relaxation of a problem with integer controls."""
