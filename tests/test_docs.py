"""The README, the manual and the examples run."""

import pathlib
import re
import subprocess
import sys

import pytest

from benchmarks import data

ROOT = pathlib.Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(p.read_text())
]


def run(arguments, folder):
    command = [sys.executable, "-W", "error::UserWarning", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path):
    run(["-c", "\n".join(BLOCK.findall(page.read_text()))], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.name)
def test_examples_end_in_a_picture(script, tmp_path):
    run([script], tmp_path)
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000


@pytest.mark.slow
def test_synthetic_control_gives_the_published_effect(tmp_path):
    arguments = [ROOT / "examples/synthetic_control.py", data.panel_file("california_prop99")]
    assert "The effect is -15.6," in run(arguments, tmp_path)
