"""Choosing the penalties."""
