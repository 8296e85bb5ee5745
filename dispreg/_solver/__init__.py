"""Fitting at given penalties. It knows no particular family or penalty."""
