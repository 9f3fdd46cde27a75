"""The command line's options, as the suites see them. The job sets them before it starts a suite."""

import re
from pathlib import Path
from types import ModuleType

only = ""
effort = 1.0
threads = 1
pipes = Path()
"""The folder through which a job talks to its partner."""
earlier: ModuleType | None = None
"""The package at the revision given with --against."""
revision = ""


def wanted(label: str) -> bool:
    """Whether --only selects the case with this label."""
    return re.search(only, label) is not None
