"""What the studies share: seeded replications, and tables written where the docs show them."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

DOCS = Path(__file__).parent.parent / "docs"


def _quietly(function, seed, args, kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(np.random.default_rng(seed), *args, **kwargs)


def replicate(count, function, *args, **kwargs):
    """`function(rng, ...)` on `count` seeded generators, as a frame with a row for each."""
    jobs = (delayed(_quietly)(function, [2016, index], args, kwargs) for index in range(count))
    return pd.DataFrame(Parallel(n_jobs=-1)(jobs))


def publish(name, rows):
    """Print a table, and put it between the docs' `<!-- name -->` and `<!-- end -->` marks."""
    header = list(rows[0])
    lines = [header, ["---"] * len(header), *([str(row[key]) for key in header] for row in rows)]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    print(table, end="\n\n", flush=True)
    marks = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        if marks.search(text := page.read_text()):
            page.write_text(marks.sub(lambda found: f"{found[1]}\n{table}\n\n{found[2]}", text))
