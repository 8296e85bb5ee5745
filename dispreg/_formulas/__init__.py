"""Formulas in R's notation, read as text and turned into terms and computed columns."""
