import sys

from bgs_mpi.cli import main

sys.exit(main())
