"""What the corrections gain and cost: errors, and time over that of a scan without the flaw."""

import time
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.harness import case, coverblip, dictionary, output, scan, score, table
from coverblip_dist import Result, reconstruct
from coverblip_dist.pipelines.correct.correction import correct
from coverblip_dist.pipelines.correct.options import CorrectionOptions
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.stores.dictionary import DictionaryStore
from coverblip_dist.stores.files.folder import Folder
from coverblip_dist.stores.scan import ScanStore

DELAY, MOTION, B0 = ["--delay-us", "4,1.5"], ["--motion", "rigid"], ["--b0-map", "b0_hz.npy"]
RUNS = [
    ("scanner-clean", []),
    ("scanner-spikes", []),
    ("scanner-b0", B0),
    ("scanner-delay", DELAY),
    ("scanner-delay", ["--delay-us", "auto"]),
    ("scanner-motion", MOTION),
    ("scanner-all", B0 + DELAY + MOTION),
    ("radial-clean", []),
    ("radial-delay", []),
]
WITHOUT_FLAWS = ["spiral", "scanner-clean", "radial-clean", "paper-epi", "volume-64", "slices"]


def flawed_scans() -> None:
    rows, seconds = [], {}
    for name, flags in RUNS:
        result = output("corrections") / f"{name}.zarr"
        given = [case(name) / flag if flag.endswith(".npy") else flag for flag in flags]
        stores = scan(name, estimated=True), dictionary(name), result
        runs = [coverblip("reconstruct", *stores, *given, "--overwrite") for _ in range(2)]
        seconds[name] = min(run.seconds for run in runs)
        errors = score(case(name) / "truth.npz", result)
        ratio = seconds[name] / seconds[f"{name.split('-')[0]}-clean"]
        applied = ", ".join(Result(result).info["corrections"])
        rows.append([name, " ".join(flags), errors["t1_ms"], errors["t2_ms"], ratio, applied])
    table("corrections", ["Case", "Flags", "T1 %", "T2 %", "Time over clean", "Applied"], rows)


def price_of_the_check() -> None:
    """In processor time, without the start of the program."""
    rows = []
    for name in WITHOUT_FLAWS:
        paths = scan(name, estimated=True), dictionary(name)
        stores = ScanStore.open(paths[0]), DictionaryStore.open(paths[1])
        for _ in range(2):  # the first round loads the compiled code
            with TemporaryDirectory() as folder:
                marks = [time.process_time()]
                reconstruct(*paths, f"{folder}/result.zarr")
                marks.append(time.process_time())
                correct(*stores, CorrectionOptions(), Folder.at(folder), Pool())
                whole, check = np.diff([*marks, time.process_time()]).tolist()
        rows.append([name, check, 100 * check / (whole - check)])
    table("check", ["Case", "Check, s", "% of the rest of reconstruct"], rows)


if __name__ == "__main__":
    flawed_scans()
    price_of_the_check()
