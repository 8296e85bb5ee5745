"""Each package on a workload. A contestant fits, and returns a function that predicts.

That function gives the new rows' mean and dispersion, and the columns kept (or None).
"""

import numpy as np


def dispreg(data):
    from dispreg import JointMeanDispersionRegressor, RobustDERegressor, Spline

    splines = [Spline(column) for column in range(data.X.shape[1])]
    model = {
        "plain": JointMeanDispersionRegressor(data.family, penalty=None),
        "constant": JointMeanDispersionRegressor(data.family, penalty=None, dispersion_features=[]),
        "selection": JointMeanDispersionRegressor(data.family),
        "additive": JointMeanDispersionRegressor(
            penalty=None, mean_features=splines, dispersion_features=splines
        ),
        "robust": RobustDERegressor(data.family, dispersion_features=[]),
    }[data.task].fit(data.X, data.y)
    kept = [model.mean_support_, model.dispersion_support_]
    return lambda X: (model.predict(X), model.predict_dispersion(X), kept)


def ondil(data):
    from ondil.distributions import Gamma, Normal
    from ondil.estimators import OnlineDistributionalRegression

    model = OnlineDistributionalRegression(
        distribution=Normal() if data.family == "normal" else Gamma(),
        equation={0: "all", 1: "all"},
        **{"method": "lasso", "ic": "bic"} if data.task == "selection" else {},
    ).fit(data.X, data.y)

    def predict(X):
        mu, sigma = model.predict_distribution_parameters(X).T
        return mu, sigma**2, [model.coef_[part][1:] != 0 for part in (0, 1)]

    return predict


def gamlss(data):
    import gamlss
    import pandas as pd

    def frame(X):
        return pd.DataFrame(X).add_prefix("x")

    terms = "~" + "+".join(frame(data.X[:1]))
    family = gamlss.NO() if data.family == "normal" else gamlss.GA()
    table = frame(data.X).assign(y=data.y)
    model = gamlss.gamlss(f"y{terms}", sigma_formula=terms, family=family, data=table, trace=False)

    def predict(X):
        mu, sigma = (
            model.predict(what=w, newdata=frame(X), type="response") for w in ("mu", "sigma")
        )
        return np.asarray(mu), np.asarray(sigma) ** 2, None

    return predict


def glum(data):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="gamma", alpha=0).fit(data.X, data.y)
    return lambda X: (
        model.predict(X),
        np.full(len(X), np.var(data.y / model.predict(data.X))),
        None,
    )


def ngboost(data):
    from ngboost import NGBRegressor

    model = NGBRegressor(verbose=False, early_stopping_rounds=20, random_state=0).fit(
        data.X, data.y
    )

    def predict(X):
        law = model.pred_dist(X, max_iter=model.best_val_loss_itr + 1).params
        return law["loc"], law["scale"] ** 2, None

    return predict


# This is not R's package of the same name.
LABELS = {"gamlss": "gamlss (PyPI port)"}
IN_PYTHON = {each.__name__: each for each in (dispreg, ondil, gamlss, glum, ngboost)}
# The call that fits `model` to `train`, and the mean and dispersion on `new`.
IN_R = {
    "mgcv": (
        "smooths <- ~ s(x0, bs='ps', k=20) + s(x1, bs='ps', k=20) + s(x2, bs='ps', k=20); "
        "model <- gam(list(update(smooths, y ~ .), smooths), family=gaulss(), data=train, "
        "optimizer='efs')",
        "both <- predict(model, new, type='response'); cbind(both[, 1], both[, 2]^-2)",
    ),
    "robustbase": (
        "model <- glmrob(y ~ ., family=poisson, data=train)",
        "cbind(predict(model, new, type='response'), 1)",
    ),
}
