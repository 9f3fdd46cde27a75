"""Installs the newest Python from conda-forge for which all our dependencies have wheels, and prints its path.

python tests/install/newest_python.py MICROMAMBA PREFIX
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

mamba, prefix = sys.argv[1], Path(sys.argv[2]).resolve()
python, project = prefix / "bin" / "python", Path(__file__).resolve().parents[2] / "pyproject.toml"
lists = project.read_text().partition("\ndependencies = ")[2].partition("[project.scripts]")[0]
requirements = sorted(set(re.findall(r'"([^"]+)"', lists)))

wanted = "python"
while True:
    shutil.rmtree(prefix, ignore_errors=True)
    create = [
        mamba,
        "create",
        "--yes",
        "--quiet",
        "--prefix",
        prefix,
        "--override-channels",
        "--channel",
        "conda-forge",
    ]
    subprocess.run([*create, wanted, "pip"], stdout=sys.stderr, check=True)
    version = subprocess.check_output(
        [python, "-c", "import sys; print(*sys.version_info[:2], sep='.')"], text=True
    ).strip()
    trial = [python, "-m", "pip", "install", "--quiet", "--dry-run", "--only-binary", ":all:", *requirements]
    result = subprocess.run(trial, capture_output=True, text=True)
    if result.returncode == 0:
        break
    print(f"Not Python {version}: {result.stderr.splitlines()[-1]}", file=sys.stderr)
    if version == "3.10":
        sys.exit("No Python has all the packages.")
    wanted = f"python<{version}.0a0"
print(python)
