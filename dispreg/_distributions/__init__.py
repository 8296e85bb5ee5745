"""Distributions of y with one set of parameters per row."""
