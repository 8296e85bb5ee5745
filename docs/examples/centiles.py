"""Centile curves: a measurement whose mean and spread both change with age."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

from dispreg import JointMeanDispersionRegressor, Spline, plotting

rng = np.random.default_rng(0)
children = pd.DataFrame({"age": rng.uniform(0, 18, 1000)})
median = 4 + 5 * np.sqrt(children.age) + 38 / (1 + np.exp((12 - children.age) / 2))
weight = median * np.exp(rng.normal(0, 0.08 + 0.12 * np.exp(-((children.age - 12) ** 2) / 18)))

smooth = [Spline("age")]
model = JointMeanDispersionRegressor(
    "lognormal", penalty=None, reml=True, mean_features=smooth, dispersion_features=smooth
).fit(children, weight)

display = plotting.PredictionBandDisplay.from_estimator(model, children, weight)
ages = pd.DataFrame({"age": np.linspace(0, 18, 200)})
display.ax_.plot(ages, model.predict_quantiles(ages, [0.1, 0.25, 0.75, 0.9]), "C0", linewidth=0.6)
display.ax_.set_ylabel("weight")
pyplot.show()
