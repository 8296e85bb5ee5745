"""The steps of a fit. ``fit.py`` puts them in order."""
