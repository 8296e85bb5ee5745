"""Claim costs with exposure: a Tweedie model for the pure premium and for its uncertainty."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

from dispreg import JointMeanDispersionRegressor, Spline, plotting

rng = np.random.default_rng(0)
n = 5000
policies = pd.DataFrame(
    {
        "age": rng.uniform(18, 85, n),
        "region": rng.choice(["city", "country", "suburb"], n),
        "colour": rng.choice(["black", "red", "white"], n),
        "years": rng.uniform(0.2, 1, n),
    }
)
frequency = 0.4 * np.exp(np.exp(-(policies.age - 18) / 8) + 0.4 * (policies.region == "city"))
severity = np.where(policies.region == "country", 2500, 1000)
cost_per_year = rng.gamma(rng.poisson(frequency * policies.years), severity) / policies.years

terms = [Spline("age", 10), "region", "colour"]
model = JointMeanDispersionRegressor(
    "tweedie", mean_features=terms, dispersion_features=terms, var_weights="years"
).fit(policies, cost_per_year)
print(model.summary())

quotes = policies.head(3).assign(years=1.0)
quotes["premium"] = model.predict(quotes)
quotes["chance of no claim"] = model.predict_distribution(quotes[policies.columns]).cdf(0)
print(quotes.round(2))

plotting.SplineDisplay.from_estimator(model)
pyplot.show()
