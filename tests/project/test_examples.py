"""The examples and the code in the docs run, and say what they should."""

import re
import runpy
import shutil
import subprocess
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

matplotlib.use("Agg")
ROOT = Path(__file__).parents[2]
CLAIMS = dict(
    quickstart=lambda v: np.allclose(v["solution"].u[0], v["result"].x[12:15], atol=1e-3),
    paper=lambda v: v["solution"].status == "solved" and v["solution"].u.min() == 0,
    heating=lambda v: v["run"].x[v["occupied"][: len(v["run"].x)]].min() == pytest.approx(20, abs=1e-6),
    distillation=lambda v: np.allclose(v["run"].y[200:].mean(0), [97, 1], rtol=0, atol=0.01),
    aircraft=lambda v: abs(v["run"].y[60, 1] - 10) < 0.1 and abs(np.diff(v["run"].u, axis=0)).max() <= 4 + 1e-12,
    learning=lambda v: np.allclose(v["learnt"], v["hidden"], rtol=0.1),
    swing_up=lambda v: abs(v["run"].x[-1]).max() < 0.05 and abs(v["run"].x[:, 0]).max() < 1.5 + 1e-5,
    reactor=lambda v: abs(v["run"].y[-40:, 0].mean() - 350) < 0.1,
    export=lambda v: np.allclose(v["log"][:, 2:], v["inputs"], atol=1e-9) and abs(v["log"][-1]).max() < 0.05,
    drop_in=lambda v: np.allclose(v["runs"]["mpcqp"][0], v["runs"]["OSQP"][0], atol=1e-2),
    versus_osqp=lambda v: np.allclose(*v["trajectories"], atol=1e-3),
)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def skip_without_frameworks(code):
    for name in re.findall(r"^import (torch|jax)$", code, re.M):
        pytest.importorskip(name)


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(path):
    if path.with_suffix(".c").exists() and not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    skip_without_frameworks(path.read_text("utf-8"))
    assert CLAIMS[path.stem](runpy.run_path(str(path)))
    assert Path(f"{path.stem}.png").stat().st_size > 10_000


def blocks_of(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def code_of(page):
    return "\n".join(blocks_of(page, "python"))


@pytest.mark.parametrize(
    "page", [p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if code_of(p)], ids=lambda p: p.stem
)
def test_code_in_docs(page, capsys):
    """Each `print(...)  # text` must print that text. C must compile against what the Python has exported."""
    skip_without_frameworks(code_of(page))
    exec(code_of(page), {"__name__": "__main__"})
    printed, promised = capsys.readouterr().out, re.findall(r"print\(.*\)  # (.*)", code_of(page))
    assert promised and [text for text in promised if text not in printed] == []
    for source in blocks_of(page, "c") if shutil.which("cc") else ():
        command = "cc -std=c99 -pedantic -Wall -Werror -Ibuild -fsyntax-only -xc -"
        subprocess.run(command.split(), input=source, text=True, check=True)
