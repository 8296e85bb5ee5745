"""An insurance tariff beside glum, mgcv's bam and superglm. `peers.py tariff` runs it.

Every package reads the same files, in a process of its own. superglm may run under another
interpreter, so the top of this module imports only NumPy and pandas.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from processes import ONE_THREAD, can_import, forget_peak_memory, in_new_process, memory

# Each rating factor with a curve has this range, and each category has this many levels.
CURVES = {"driver_age": (18, 85), "vehicle_age": (0, 30), "bonus": (50, 160), "power": (35, 190)}
CATEGORIES = {"district": 95, "make": 14, "density": 6, "cover": 3, "diesel": 2}
FACTORS = [*CURVES, *CATEGORIES]
N_BASIS = 10
N_HELD_OUT = 100_000
# A first fit on this many rows pays for imports and compilation, and is not timed.
N_WARM_UP = 20_000
# A fit is timed this many times, or until the fits have taken this many seconds.
N_TIMED_FITS = 3
ENOUGH_SECONDS = 8
POWERS = {"poisson": 1, "tweedie": 1.5, "gamma": 2}


class Tariff(NamedTuple):
    family: str
    n_rows: int
    models_dispersion: bool = False
    is_rounded: bool = True


TARIFFS = {
    "claim counts": Tariff("poisson", 300_000),
    "claim counts, unrounded factors": Tariff("poisson", 300_000, is_rounded=False),
    "cost": Tariff("tweedie", 300_000),
    "claim size, with dispersion": Tariff("gamma", 100_000, models_dispersion=True),
    "cost, with dispersion": Tariff("tweedie", 100_000, models_dispersion=True),
}


def simulate(tariff, rng):
    """Return policies with their factors, offset, weight and y."""
    n_rows = tariff.n_rows + N_HELD_OUT
    policies = pd.DataFrame()
    positions = rng.beta(2, 3, (len(CURVES), n_rows))
    for (name, (low, high)), position in zip(CURVES.items(), positions, strict=True):
        values = low + (high - low) * position
        policies[name] = values.round() if tariff.is_rounded else values
    age, vehicle_age, bonus, power = positions
    log_rate = 3 * (age - 0.55) ** 2 + 0.25 * np.cos(6 * vehicle_age) + bonus**1.5 + 0.4 * power - 3
    for name, n_levels in CATEGORIES.items():
        shares = rng.gamma(6, size=n_levels)
        codes = rng.choice(n_levels, n_rows, p=shares / shares.sum())
        policies[name] = np.char.add(name, codes.astype(str))
        log_rate += rng.normal(0, 0.15, n_levels)[codes]
    exposure = rng.uniform(0.2, 1, n_rows)
    claims = rng.poisson(exposure * np.exp(log_rate))
    if tariff.family == "poisson":
        return policies.assign(offset=np.log(exposure), weight=1.0, y=claims)
    if tariff.family == "tweedie":
        cost = rng.gamma(claims, 1500 * np.exp(0.6 * power - 0.5 * vehicle_age))
        return policies.assign(offset=0.0, weight=exposure, y=cost / exposure)
    phi = np.exp(0.4 * np.sin(5 * age) + power**2 - 0.7)
    return policies.assign(offset=0.0, weight=1.0, y=rng.gamma(1 / phi, phi * np.exp(log_rate + 9)))


# A contestant fits, and returns a function that predicts mu, and phi and the power if they vary.


def dispreg(tariff, train):
    from dispreg import JointMeanDispersionRegressor, Spline, families

    curves = [Spline(name, N_BASIS) for name in CURVES]
    family = tariff.family
    roles = {"poisson": {"offset": "offset"}, "tweedie": {"var_weights": "weight"}}.get(family, {})
    has_free_power = family == "tweedie" and tariff.models_dispersion
    columns = [*FACTORS, *roles.values()]
    model = JointMeanDispersionRegressor(
        families.Tweedie(power=None) if has_free_power else family,
        penalty=None,
        mean_features=[*curves, *CATEGORIES],
        dispersion_features=curves if tariff.models_dispersion else [],
        **roles,
    ).fit(train[columns], train.y)

    def predict(new):
        X = new[columns]
        parameters = [model.predict(X)]
        if tariff.models_dispersion:
            parameters.append(model.predict_dispersion(X))
        if has_free_power:
            parameters.append(model.predict_parameters(X)["power"])
        return np.column_stack(parameters)

    return predict


def glum(tariff, train):
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    curves = [f"bs({name}, df=6, extrapolation='clip')" for name in CURVES]
    model = GeneralizedLinearRegressor(
        family=TweedieDistribution(1.5) if tariff.family == "tweedie" else tariff.family,
        formula=" + ".join([*curves, *CATEGORIES]),
        drop_first=True,
    ).fit(train[FACTORS], train.y, sample_weight=train.weight, offset=train.offset)
    return lambda new: model.predict(new[FACTORS], offset=new.offset)


def superglm(tariff, train):
    import superglm as sg

    if tariff.models_dispersion:
        return superglm_with_dispersion(tariff, train)
    features = {name: sg.Spline("ps", k=N_BASIS) for name in CURVES}
    features |= {name: sg.Categorical() for name in CATEGORIES}
    family = sg.Tweedie(1.5) if tariff.family == "tweedie" else tariff.family
    model = sg.SuperGLM(family, features=features, discrete=True)
    model.fit_reml(
        train[FACTORS],
        train.y.to_numpy(),
        sample_weight=train.weight.to_numpy(),
        offset=train.offset.to_numpy(),
    )
    return lambda new: model.predict(new[FACTORS], offset=new.offset.to_numpy())


def superglm_with_dispersion(tariff, train):
    import superglm as sg

    curves = [sg.s(name, kind="ps", k=N_BASIS) for name in CURVES]
    mean_terms = [*curves, *map(sg.cat, CATEGORIES)]
    if tariff.family == "gamma":
        family = sg.GammaLS()
        parts = [family.mean(*mean_terms), family.scale(*curves)]
    else:
        family = sg.TweedieLSS()
        parts = [family.mu(*mean_terms), family.phi(*curves), family.p()]
    model = sg.SuperLSS(family, *parts, discrete=True)
    model.fit_reml(train[FACTORS], train.y.to_numpy(), train.weight.to_numpy())

    def predict(new):
        parameters = model.predict_parameters(new[FACTORS]).to_numpy(copy=True)
        if tariff.family == "gamma":
            # superglm's scale is the coefficient of variation, whose square is phi.
            parameters[:, 1] **= 2
        return parameters

    return predict


IN_PYTHON = {contestant.__name__: contestant for contestant in (dispreg, glum, superglm)}
BAM_FAMILIES = {"poisson": "poisson()", "tweedie": "Tweedie(1.5, link='log')"}
BAM_SCRIPT = """
suppressMessages(library(mgcv))
train <- read.csv('train.csv', stringsAsFactors=TRUE)
new <- read.csv('new.csv', stringsAsFactors=TRUE)
fit <- function(rows) bam(
    y ~ {terms} + offset(offset), family={family}, data=rows, weights=weight, discrete=TRUE)
memory <- function(field) 1024 * as.numeric(
    gsub('[^0-9]', '', grep(field, readLines('/proc/self/status'), value=TRUE)))
model <- fit(head(train, {n_warm_up})); invisible(gc())
cat('5', file='/proc/self/clear_refs'); before <- memory('VmRSS')
seconds <- sum(system.time(model <- fit(train))[1:2]); extra <- memory('VmHWM') - before
while (length(seconds) < {n_fits} && sum(seconds) < {enough})
    seconds <- c(seconds, sum(system.time(fit(train))[1:2]))
writeLines(format(predict(model, new, type='response'), digits=15), 'predicted.txt')
cat(median(seconds), extra)
"""


def run_here(name, package, folder):
    """Print the median CPU time and the first fit's extra memory, and write the predictions."""
    train, new = (
        pd.read_csv(Path(folder, file), dtype=dict.fromkeys(CATEGORIES, "category"))
        for file in ("train.csv", "new.csv")
    )
    contestant = IN_PYTHON[package]
    contestant(TARIFFS[name], train.head(N_WARM_UP))
    forget_peak_memory()
    before = memory("VmRSS")
    seconds = []
    peaks = []
    while len(seconds) < N_TIMED_FITS and sum(seconds) < ENOUGH_SECONDS:
        start = time.process_time()
        predict = contestant(TARIFFS[name], train)
        seconds.append(time.process_time() - start)
        peaks.append(memory("VmHWM"))
    np.savetxt(Path(folder, "predicted.txt"), predict(new))
    print(json.dumps([statistics.median(seconds), peaks[0] - before]))


def run_bam(tariff, folder):
    curves = [f"s({name}, bs='ps', k={N_BASIS})" for name in CURVES]
    script = BAM_SCRIPT.format(
        terms=" + ".join([*curves, *CATEGORIES]),
        family=BAM_FAMILIES[tariff.family],
        n_warm_up=N_WARM_UP,
        n_fits=N_TIMED_FITS,
        enough=ENOUGH_SECONDS,
    )
    Path(folder, "fit.R").write_text(script)
    output = subprocess.check_output(["Rscript", "fit.R"], cwd=folder, env=os.environ | ONE_THREAD)
    return map(float, output.split())


def has_mgcv():
    if not shutil.which("Rscript"):
        return False
    return not subprocess.run(["Rscript", "-e", "library(mgcv)"], capture_output=True).returncode


def held_out_loss(tariff, new, parameters):
    """Return the mean deviance, or minus the mean log-likelihood if the dispersion is modelled."""
    from sklearn.metrics import mean_tweedie_deviance

    from dispreg import families

    if not tariff.models_dispersion:
        power = POWERS[tariff.family]
        return mean_tweedie_deviance(new.y, parameters[0], sample_weight=new.weight, power=power)
    family = families.Gamma() if tariff.family == "gamma" else families.Tweedie(parameters[2, 0])
    return -family.log_density(new.y, parameters[0], parameters[1], new.weight).mean()


def compare(name, packages, interpreters):
    """Yield a row of the table for each package. dispreg must come first."""
    tariff = TARIFFS[name]
    policies = simulate(tariff, np.random.default_rng(0))
    new = policies[tariff.n_rows :]
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        policies[: tariff.n_rows].to_csv(Path(folder, "train.csv"), index=False)
        new.to_csv(Path(folder, "new.csv"), index=False)
        for package in packages:
            if package == "bam":
                times[package], extra = run_bam(tariff, folder)
            else:
                times[package], extra = in_new_process(
                    __file__, name, package, folder, python=interpreters[package]
                )
            print(f"{name}: {package}, {times[package]:.3g} s", flush=True)
            parameters = np.loadtxt(Path(folder, "predicted.txt"), ndmin=2).T
            yield {
                "tariff": f"{name}, {tariff.n_rows:,} rows",
                "package": package,
                "time over dispreg's": f"{times[package] / times['dispreg']:.1f}",
                "seconds": f"{times[package]:.3g}",
                "extra MB": f"{extra / 2**20:.0f}",
                "held-out loss": f"{held_out_loss(tariff, new, parameters):#.6g}",
            }


def main(superglm_python):
    from common import publish

    interpreters = dict.fromkeys(IN_PYTHON, sys.executable) | {"superglm": superglm_python}
    is_present = {package: can_import(package, python) for package, python in interpreters.items()}
    is_present["bam"] = has_mgcv()
    for package in is_present:
        if not is_present[package]:
            print(f"{package} is not installed, and is skipped.")
    rows = []
    for name, tariff in TARIFFS.items():
        # Neither glum nor bam fits a model of the dispersion.
        peers = ["superglm"] if tariff.models_dispersion else ["glum", "bam", "superglm"]
        rows += compare(name, ["dispreg", *filter(is_present.get, peers)], interpreters)
    publish("tariffs", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_here(*sys.argv[1:])
