"""Every example, and the README's, runs as a user would run it."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def output_of(script, folder):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "VPP_QUICK": "1", "MPLBACKEND": "Agg"}
    shutil.copytree(ROOT / "examples" / "data", folder / "examples" / "data")
    done = subprocess.run(
        [sys.executable, script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    return done.stdout


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_an_example_runs_and_shows_something(script, tmp_path):
    assert output_of(script, tmp_path) or (tmp_path / "out").exists()


def test_the_readmes_example_runs(tmp_path):
    script = tmp_path / "readme.py"
    script.write_text(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1])
    assert "delivered" in output_of(script, tmp_path).lower()
