"""Marginal effects, marginal means and relativities of a fitted model."""
