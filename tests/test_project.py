"""The documentation runs, and prints what it shows."""

import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

import dispreg

ROOT = Path(__file__).parent.parent
MANUAL = runpy.run_path(str(ROOT / "docs" / "remake.py"))
PAGES = [page for page in MANUAL["PAGES"] if MANUAL["BLOCK"].search(page.read_text())]


def words_and_numbers(text):
    number = r"-?\d+\.?\d*(?:e[-+]\d+)?"
    return re.sub(rf"{number}|\s", "", text), [float(found) for found in re.findall(number, text)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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
