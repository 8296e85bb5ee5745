"""The documentation runs, and prints what it shows."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import dispreg

ROOT = Path(__file__).parent.parent
MANUAL = runpy.run_path(str(ROOT / "docs" / "remake.py"))
PAGES = [page for page in MANUAL["PAGES"] if MANUAL["BLOCK"].search(page.read_text())]


def words_and_numbers(text):
    number = r"-?\d+\.?\d*(?:e[-+]\d+)?"
    return re.sub(rf"{number}|\s", "", text), [float(found) for found in re.findall(number, text)]


def simulated_policies(n=4000):
    """These have the columns of the pricing example's real policies, which cannot be bundled."""
    rng = np.random.default_rng(0)
    policies = pd.DataFrame(
        {
            "retval": rng.lognormal(9.6, 0.6, n).round(-2),
            "vehbody": rng.choice(["SEDAN", "HBACK", "UTE", "COUPE"], n),
            "vehage": rng.integers(1, 5, n),
            "gender": rng.choice(["F", "M"], n),
            "area": rng.choice(list("ABCDEF"), n),
            "agecat": rng.integers(1, 7, n),
            "exposure": rng.uniform(0.1, 1, n),
        }
    )
    rate = np.exp(-policies.agecat / 5 + (policies.vehbody == "COUPE"))
    claims = rng.poisson(rate * policies.exposure * rng.gamma(2, 0.5, n))
    return policies.assign(numclaims=claims, claimcst0=rng.gamma(claims, 2000))


def test_the_pricing_example_runs_and_its_sql_agrees_with_its_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated_policies().to_csv("policies.csv")
    (page,) = (page for page in PAGES if MANUAL["needs_policies"](page.read_text()))
    printed = [printed for _, printed in MANUAL["run"](page.read_text())]
    assert printed[-1] == "The query agrees with predict: True\n"


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if not MANUAL["needs_policies"](page.read_text())],
    ids=lambda page: page.name,
)
def test_code_blocks_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block, printed in MANUAL["run"](page.read_text()):
        words, numbers = words_and_numbers(block["output"] or "")
        assert words_and_numbers(printed) == (words, pytest.approx(numbers, rel=0.02, abs=0.011))
        if block["picture"]:
            assert pyplot.get_fignums()
            assert (page.parent / block["picture"]).is_file()


def test_every_display_is_pictured():
    blocks = [block for page in PAGES for block in MANUAL["BLOCK"].finditer(page.read_text())]
    code = "".join(block["code"] or "" for block in blocks if block["picture"])
    assert set(re.findall(r"plotting\.(\w+)", code)) == set(dispreg.plotting.__all__)
