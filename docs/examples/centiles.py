"""Centile curves: a measurement whose median, spread and skewness all change with age."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

from dispreg import JointMeanDispersionRegressor, Spline, plotting

rng = np.random.default_rng(0)
children = pd.DataFrame({"age": rng.uniform(0, 18, 3000)})
median = 4 + 5 * np.sqrt(children.age) + 38 / (1 + np.exp((12 - children.age) / 2))
sigma = 0.08 + 0.06 * np.exp(-((children.age - 12) ** 2) / 18)
power = 0.8 - children.age / 9
weight = median * (1 + power * sigma * rng.standard_t(12, len(children))) ** (1 / power)

smooth = [Spline("age")]
model = JointMeanDispersionRegressor(
    "box_cox_t",
    penalty=None,
    mean_features=smooth,
    dispersion_features=smooth,
    shape_features={"power": smooth},
).fit(children, weight)
print(model.summary())

display = plotting.CentileDisplay.from_estimator(model, children, weight)
display.ax_.set_ylabel("weight")
plotting.WormDisplay.from_estimator(model, children, weight, n_bins=3)
pyplot.show()
