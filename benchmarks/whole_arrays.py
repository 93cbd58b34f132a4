"""Reading and writing a dictionary's arrays: `stores.whole_arrays` against Zarr itself.

Both use the same files, with checksums. Times are CPU time with the files in the page cache.
"""

import time
import tracemalloc
from collections.abc import Callable

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from benchmarks.harness import output, table
from coverblip_dist.stores.files.folder import Folder
from coverblip_dist.stores.whole_arrays import read_array, write_array

SIZES = {"16 kB": 2**9, "4 MB": 2**17, "64 MB": 2**21}  # atoms of rank 8
ROUNDS = 7


def cpu_ms(*works: Callable[[], object]) -> list[float]:
    """The least of several rounds, in which the works take turns."""
    times = np.empty((ROUNDS, len(works)))
    for round_, which in np.ndindex(times.shape):
        start = time.process_time()
        works[which]()
        times[round_, which] = time.process_time() - start
    return (1e3 * times.min(axis=0)).tolist()


def peak_share(read: Callable[[], np.ndarray]) -> float:
    tracemalloc.start()
    size = read().nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / size


def compare(folder: Folder, atoms: int) -> list[float]:
    values = np.random.default_rng(0).standard_normal((atoms, 8), np.float32)
    entry = write_array(folder, "ours", values)
    layout = {"chunks": (entry[2], 8), "compressors": [Crc32cCodec()], "overwrite": True}
    opened = zarr.open_array(folder.child("ours").url, mode="r")  # once, in Zarr's favour
    reads = (lambda: read_array(folder, "ours", entry), lambda: opened[...])
    assert np.array_equal(*(read() for read in reads))
    writes = (
        lambda: write_array(folder, "ours", values),
        lambda: zarr.create_array(folder.child("zarr").url, data=values, **layout),
    )
    return [*cpu_ms(*reads), *map(peak_share, reads), *cpu_ms(*writes)]


def main() -> None:
    folder = Folder.at(output("whole_arrays"))
    rows = [[name, *compare(folder, atoms)] for name, atoms in SIZES.items()]
    measures = ("Read, ms", "Peak memory over size", "Write, ms")
    header = [f"{measure}: {who}" for measure in measures for who in ("ours", "Zarr")]
    table("whole_arrays", ["Array", *header], rows)


if __name__ == "__main__":
    main()
