"""Weekly counts with an outbreak: the robust fit follows the season and flags the rest."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

from dispreg import RobustDERegressor, Spline, plotting

rng = np.random.default_rng(0)
weeks = pd.DataFrame({"week": np.arange(260) % 52})
visits = rng.poisson(rng.gamma(50, np.exp(1 + np.cos(2 * np.pi * weeks.week / 52))))
visits[180:188] *= 6

season = [Spline("week", 10, kind="cyclic", bounds=(0, 52))]
model = RobustDERegressor("double_poisson", mean_features=season, dispersion_features=season)
model.fit(weeks, visits)
print("Outlying weeks:", np.flatnonzero(model.outliers(weeks, visits)))

_, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
plotting.PredictionBandDisplay.from_estimator(model, weeks, visits, ax=left)
plotting.OutlierDisplay.from_estimator(model, weeks, visits, ax=right)
pyplot.show()
