"""The example of docs/fields.md, step by step. Its blocks are marked py, since they need the public data."""

import os
import re
import subprocess
import sys
from pathlib import Path

from launching import ROOT

BLOCK = re.compile(r"^```(py|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def test_the_example_runs_as_written(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    Path("sst.nc").symlink_to(data / "sst_ndjfm_anom.nc")
    Path("examples").symlink_to(ROOT / "examples")
    names = {}
    for language, block in BLOCK.findall((ROOT / "docs/fields.md").read_text()):
        if language == "py":
            exec(block, names)
        else:
            subprocess.run(["sh", "-ec", block], stdin=subprocess.DEVNULL, check=True, timeout=120)
    assert "rebuilt" in names and Path("maps.png").stat().st_size > 50_000
