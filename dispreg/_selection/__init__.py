"""The choice of terms: criteria, lambda paths, subset searches and the smooth criterion."""
