"""Running out of memory must be every rank's error, and a rank can only say so in a sum whose length it knows.

So a call allocates what it keeps inside an agreement. For its temporaries, it states their size as the communicator's
`headroom`, and every agreement makes sure that this much could still be had.
"""

import mmap

# A call with less than the first is too small to look. Otherwise the second is added, for MPI's and Python's needs.
LEAST_HEADROOM, MARGIN = 2**19, 2**22
# Linux refuses a single mapping beyond the machine's memory, even where no limit applies and it is never touched.
PIECE = 2**30


def require_headroom(size: int) -> None:
    """Raise MemoryError unless the process's limits leave that many bytes. No page is touched."""
    if size >= LEAST_HEADROOM:
        size += MARGIN
        try:
            pieces = [mmap.mmap(-1, min(PIECE, size - start), mmap.MAP_PRIVATE) for start in range(0, size, PIECE)]
        except OSError:
            raise MemoryError(f"no room for {size / 1e6:,.0f} MB of temporary arrays") from None
        for piece in pieces:
            piece.close()
