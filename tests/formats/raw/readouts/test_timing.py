"""The samples' times that a raw file's dwell time implies."""

import numpy as np
import pytest

from coverblip_dist.formats.raw.raw_scan import ScanOptions
from coverblip_dist.formats.raw.scans import open_scan
from tests.support.raw_files import header, readout, spiral_arm, turned, write_mrd

SPOKE = np.c_[np.arange(-16, 16) / 2, np.zeros(32)]


@pytest.mark.parametrize(
    ("arm", "dwell_us", "echo"), [(spiral_arm(16, 32), 4, 0), (SPOKE, 2.5, 16), (SPOKE, 0, None)]
)
def test_times_count_from_the_centre_of_kspace_in_each_readout(tmp_path, arm, dwell_us, echo):
    readouts = [
        readout(np.ones((2, 32)), points, repetition=index // 2, sample_time_us=dwell_us)
        for index, points in enumerate(turned(arm, 37 * np.arange(8)))
    ]
    path = write_mrd(tmp_path / "scan.h5", header((16, 16)), readouts)
    with open_scan(path, ScanOptions(), 4) as scan:
        if echo is None:
            assert scan.sample_time_ms is None
        else:
            expected = np.tile(np.arange(32) - echo, 2) * dwell_us / 1000
            assert np.allclose(scan.sample_time_ms, expected)
