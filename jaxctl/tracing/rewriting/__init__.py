"""Rewrite a graph into the form that suits the search."""
