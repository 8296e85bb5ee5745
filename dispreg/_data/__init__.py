"""The user's table, y and weights, read and checked."""
