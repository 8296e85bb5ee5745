"""The robust estimator's scores and weights, which stand in for the likelihood's."""
