import sys
from pathlib import Path

# `python -m` from the checkout's root would import its uncompiled bgs_mpi in place of the installed one.
sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from scaling.command import main

sys.exit(main())
