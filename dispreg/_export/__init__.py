"""The translation of a fitted model into SQL."""
