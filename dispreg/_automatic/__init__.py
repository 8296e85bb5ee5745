"""How ``AutoDispersionRegressor`` chooses its family and its terms."""
