"""Boosted trees that take up what an additive model leaves."""
