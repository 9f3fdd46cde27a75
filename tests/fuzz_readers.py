"""Feed damaged copies of the sample files to the parsers that are ours, under caps on memory and time.

    python tests/fuzz_readers.py CASES [SEED]

Each must be read, or refused by the parser itself. The catch-all that a user's command has is left out here, so any
other exception, and any warning, is a finding. Findings are printed with their input, and the exit status is then 1.
"""

import math
import random
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.io  # noqa: F401  (loaded before the caps apply, like the kernels)

import bgs_mpi.kernels.text  # noqa: F401
from bgs_mpi.errors import InputError
from bgs_mpi.io.formats import open_file
from bgs_mpi.io.memory import Allowance
from bgs_mpi.io.source import Source
from bgs_mpi.io.stored import Stored

SAMPLES = Path(__file__).parent / "samples"
ALLOWANCE, EXTRA_ADDRESS_SPACE, SECONDS_PER_CASE = Allowance(2**26), 2**29, 2
WORDS = [
    *(bytes([byte]) for byte in b",;\t |\n\r\"'#%.-+eD()*/0\0\xff"),
    *(word.encode() for word in ["nan", "NA", "1e999", "-1", "٣", "²", "\u2212", "\ufeff", "\x0b", "\x85", "\u2028"]),
    *(str(10**digits).encode() for digits in (3, 9, 18, 19, 400)),
    b"9" * 5000,
]
INTEGERS = [value.to_bytes(4, "big") for value in (0, 1, 2, 12, 2**16, 2**31 - 1, 2**31, 2**32 - 1)]
NAMES = [None] * 30 + ["a", "b,a", "1", "2-3", "*", '"', "u", "complex64", "Vec2,float64"]


def mutated(data, chance):
    for _ in range(chance.choice([1, 1, 2, 4])):
        place, length = chance.randrange(len(data) + 1), chance.choice([0, 1, 1, 2, 8])
        lines, numbers = data.splitlines(keepends=True) or [b""], list(re.finditer(rb"\d+", data))
        match chance.randrange(7):
            case 0:
                data = data[:place]
            case 1:
                data = data[:place] + chance.randbytes(chance.randrange(2)) + data[place + length :]
            case 2:
                data = data[:place] + chance.choice(WORDS) * chance.choice([1, 1, 1, 40]) + data[place + length :]
            case 3 if b"\0" in data:
                data = data[: place // 4 * 4] + chance.choice(INTEGERS) + data[place // 4 * 4 + 4 :]
            case 3 | 4 if numbers:
                number = chance.choice(numbers)
                data = data[: number.start()] + chance.choice(WORDS) + data[number.end() :]
            case 5:
                lines.insert(chance.randrange(len(lines) + 1), chance.choice(lines))
                data = b"".join(lines)
            case _:
                del lines[chance.randrange(len(lines))]
                data = b"".join(lines)
    return data


def read(source):
    opened = open_file(source)
    for stored in [opened] if isinstance(opened, Stored) else (open_array() for open_array in opened.values()):
        ALLOWANCE.require(16 * math.prod(stored.shape), "reading")
        out = np.empty((math.prod(stored.shape), 1), stored.dtype)
        stored.fill_columns(None, slice(0, len(out)), slice(0, 1), out)


def give_up(*_):
    raise TimeoutError


def main(cases, seed=0):
    others = {".h5", ".mat", ".npy"}
    paths = [path for path in sorted(SAMPLES.glob("*/*.*")) if path.parent.name in ("inputs", "petsc")]
    seeds = {}
    for path in paths:
        if path.suffix not in others and not path.read_bytes().startswith(b"\x89HDF"):
            seeds.setdefault(path.suffix, []).append(path.read_bytes())
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + EXTRA_ADDRESS_SPACE, resource.getrlimit(resource.RLIMIT_AS)[1]))
    signal.signal(signal.SIGVTALRM, give_up)
    warnings.simplefilter("error")
    outcomes, chance = Counter(), random.Random(seed)
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(cases):
            suffix = chance.choice(sorted(seeds))
            data, path = mutated(chance.choice(seeds[suffix]), chance), Path(folder, f"case{suffix}")
            path.write_bytes(data)
            source = Source(path, chance.choice(NAMES), ALLOWANCE, chance.choice([None] * 4 + ["point", "comma"]))
            source.masked = chance.random() < 0.2
            signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS_PER_CASE)
            try:
                read(source)
                outcomes["read"] += 1
            except InputError:
                outcomes["refused"] += 1
            except Exception as error:
                frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "bgs_mpi" in frame.filename]
                finding = f"{type(error).__name__} at {Path(frames[-1].filename).name}:{frames[-1].lineno}"
                if not outcomes[finding]:
                    print(
                        f"{finding}: {error!s:.100}\n  {suffix} {source.name!r} {source.decimal} {data!r:.300}",
                        flush=True,
                    )
                outcomes[finding] += 1
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    print(dict(outcomes))
    return set(outcomes) != {"read", "refused"}


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
