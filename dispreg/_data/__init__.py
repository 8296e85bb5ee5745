"""This package reads and checks the user's X, y and weights."""
