"""Coverage of intervals and the level of nested_test, for the two-parameter families."""

import numpy as np
from common import publish, replicate
from scipy import special

from dispreg import JointMeanDispersionRegressor, families, nested_test


def identity(eta):
    return eta


def angle(eta):
    return 2 * np.arctan(eta)


# family, inverse link, mean intercept, typical phi, var_weights
DESIGNS = {
    "normal": (families.Normal(), identity, 1.0, 1.0, 1.0),
    "student_t": (families.StudentT(), identity, 1.0, 1.0, 1.0),
    "gamma": (families.Gamma(), np.exp, 1.0, 0.3, 1.0),
    "inverse_gaussian": (families.InverseGaussian(), np.exp, 1.0, 0.1, 1.0),
    "lognormal": (families.LogNormal(), np.exp, 1.0, 0.3, 1.0),
    "lognormal_mean": (families.LogNormalMean(), np.exp, 1.0, 0.3, 1.0),
    "tweedie": (families.Tweedie(), np.exp, 1.0, 1.0, 1.0),
    "simplex": (families.Simplex(), special.expit, -0.5, 2.0, 1.0),
    "beta": (families.Beta(), special.expit, -0.5, 0.1, 1.0),
    "von_mises": (families.VonMises(), angle, 0.0, 0.3, 1.0),
    "double_poisson": (families.DoublePoisson(), np.exp, 3.0, 2.0, 1.0),
    "double_binomial": (families.DoubleBinomial(), special.expit, -0.5, 2.0, 50.0),
    "negative_binomial": (families.NegativeBinomial(), np.exp, 3.0, 0.3, 1.0),
    "weibull": (families.Weibull(), np.exp, 1.0, 0.3, 1.0),
    "beta_binomial": (families.BetaBinomial(), special.expit, -0.5, 0.1, 50.0),
}
MEAN_SLOPES, DISPERSION_SLOPES = np.array([0.5, -0.4, 0.3]), np.array([0.8, 0.5])


def draw(rng, name, n):
    family, inverse, intercept, phi, units = DESIGNS[name]
    X = rng.uniform(-1, 1, (n, 5))
    mu = inverse(intercept + X[:, :3] @ MEAN_SLOPES)
    phi = phi * np.exp(X[:, 2:4] @ DISPERSION_SLOPES)
    return X, family.distribution(mu, phi / units, np.full(n, units))


def trial(rng, name, n, censored=False):
    X, law = draw(rng, name, n)
    y = law.rvs(random_state=rng)
    if censored:  # at an independent draw, which censors half of the rows
        end = law.rvs(random_state=rng)
        y = np.c_[np.minimum(y, end), np.where(y > end, np.inf, y)]

    def fit(mean, dispersion):
        return JointMeanDispersionRegressor(
            name,
            penalty=None,
            censored=censored,
            var_weights=DESIGNS[name][4],
            mean_features=mean,
            dispersion_features=dispersion,
        ).fit(X, y)

    model = fit([0, 1, 2], [2, 3])
    new, truth = draw(rng, name, 90)
    low, high = model.predict_interval(new).T
    # The true probability of each interval, which is less noisy than counting draws.
    below = truth.cdf(low) - truth._atom(low)
    inside = (truth.cdf(high) - below) % 1 if name == "von_mises" else truth.cdf(high) - below
    thirds = inside[np.argsort(truth.std())].reshape(3, -1).mean(axis=1)
    mean_z = (model.coef_[:3] - MEAN_SLOPES) / model.coef_se_[:3]
    dispersion_z = (model.dispersion_coef_[2:4] - DISPERSION_SLOPES) / model.dispersion_coef_se_[
        2:4
    ]
    return {
        "prediction": inside.mean(),
        **dict(zip(("low spread", "middle", "high spread"), thirds, strict=True)),
        "mean slopes": np.mean(np.abs(mean_z) < 1.96),
        "dispersion slopes": np.mean(np.abs(dispersion_z) < 1.96),
        "test level": nested_test(model, fit([0, 1, 2, 4], [2, 3, 4]), X, y).p_value < 0.05,
    }


def small_sample_trial(rng, name, n):
    X, law = draw(rng, name, n)
    y = law.rvs(random_state=rng)
    shares = {}
    for cov_type in ("auto", "small_sample"):
        model = JointMeanDispersionRegressor(
            name,
            penalty=None,
            var_weights=DESIGNS[name][4],
            mean_features=[0, 1, 2],
            dispersion_features=[2, 3],
            cov_type=cov_type,
        )
        table = model.fit(X, y).summary().to_frame()
        for part, slopes in (("mean", MEAN_SLOPES), ("dispersion", DISPERSION_SLOPES)):
            # A fit that fell back on a constant dispersion has no interval, which counts as a miss.
            rows = table.loc[part][1:]
            is_covered = False
            if len(rows) == len(slopes):
                is_covered = (rows.ci_lower <= slopes) & (slopes <= rows.ci_upper)
            shares[f'{part}, `"{cov_type}"`'] = np.mean(is_covered)
    return shares


def small_samples():
    rows = [
        {"family": name, **replicate(200, small_sample_trial, name, 40).mean().map("{:.3f}".format)}
        for name in ("normal", "gamma", "tweedie", "beta", "negative_binomial", "weibull")
    ]
    publish("small_sample", rows)


def double_poisson_means(phi):
    mu = np.array([0.1, 1, 10, 100])
    law = families.DoublePoisson().distribution(mu, np.full(4, phi), np.ones(4))
    means = {f"mu = {at:g}": f"{mean:.4g}" for at, mean in zip(mu, law.mean(), strict=True)}
    return {"double Poisson's mean at": f"phi = {phi}", **means}


def main():
    rows = [
        {
            "family": name + ", half censored" * censored,
            "n": n,
            **replicate(400, trial, name, n, censored).mean().map("{:.3f}".format),
        }
        for name, censored in [*((name, False) for name in DESIGNS), ("weibull", True)]
        for n in (100, 1000)
    ]
    publish("calibration", rows)
    small_samples()
    publish("double", [double_poisson_means(phi) for phi in (0.5, 2, 10)])


if __name__ == "__main__":
    main()
