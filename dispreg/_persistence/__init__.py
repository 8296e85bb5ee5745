"""The saved format, and the readers of older ones."""
