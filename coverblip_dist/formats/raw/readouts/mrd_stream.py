"""ISMRMRD as a stream of messages, as Gadgetron and the converters send and save it."""

import math
import struct
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from coverblip_dist.formats.arrays.lazy import truncated
from coverblip_dist.formats.raw.readouts.listing import INDICES

CONFIG_FILE, CONFIG_TEXT, HEADER, CLOSE, TEXT = 1, 2, 3, 4, 5
ACQUISITION, IMAGE, WAVEFORM, ARRAY = 1008, 1022, 1026, 1030
VALUE_BYTES = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 8, 7: 8, 8: 16}  # by the code of a data type
HEAD = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        *((name, "<u4") for name in ("measurement_uid", "scan_counter", "acquisition_time_stamp")),
        ("physiology_time_stamp", "<u4", 3),
        *((name, "<u2") for name in ("number_of_samples", "available_channels", "active_channels")),
        ("channel_mask", "<u8", 16),
        *((name, "<u2") for name in ("discard_pre", "discard_post", "center_sample")),
        *((name, "<u2") for name in ("encoding_space_ref", "trajectory_dimensions")),
        ("sample_time_us", "<f4"),
        *((name, "<f4", 3) for name in ("position", "read_dir", "phase_dir", "slice_dir")),
        ("patient_table_position", "<f4", 3),
        ("idx", [*((name, "<u2") for name in INDICES), ("user", "<u2", 8)]),
        ("user_int", "<i4", 8),
        ("user_float", "<f4", 8),
    ]
)
RECORD = np.dtype([("head", HEAD), ("traj", object), ("data", object)])


def open_stream(path: Path, stack: ExitStack) -> dict[str, Any]:
    """The stream's `data` and `xml`, which index as those of an HDF5 group do."""
    records = StreamRecords(path, stack)
    return {"data": records, "xml": np.array([records.xml], object)}


class StreamRecords:
    """The acquisitions of a stream. Other messages are passed over."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._stream, self._lock = stack.enter_context(path.open("rb")), threading.Lock()
        self.xml, offsets, size = b"", [], path.stat().st_size
        try:
            while self._stream.tell() < size and (message := self._unpack("<H")[0]) != CLOSE:
                if message == ACQUISITION:
                    offsets.append(self._stream.tell())
                length = self._remaining_bytes(message)
                if self._stream.tell() + length > size:
                    raise truncated(path, "its last message is cut short")
                if message == HEADER:
                    self.xml = self._stream.read(length)
                else:
                    self._stream.seek(length, 1)
        except (struct.error, ValueError, KeyError, IndexError) as error:
            raise truncated(path, f"no whole message at byte {self._stream.tell()}") from error
        self._offsets = np.array(offsets, np.int64)

    def __len__(self) -> int:
        return len(self._offsets)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        offsets = self._offsets[rows]
        records = np.empty(len(offsets), RECORD)
        with self._lock:
            for row, offset in enumerate(offsets.tolist()):
                self._stream.seek(offset)
                records["head"][row], points, values = self._head()
                records["traj"][row] = np.frombuffer(self._stream.read(4 * points), "<f4")
                records["data"][row] = np.frombuffer(self._stream.read(4 * values), "<f4")
        return records

    def _unpack(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(layout, self._stream.read(struct.calcsize(layout)))

    def _head(self) -> tuple[np.void, int, int]:
        """An acquisition's header, and how many floats its trajectory and its samples take."""
        head = np.frombuffer(self._stream.read(HEAD.itemsize), HEAD)[0]
        samples, coils = int(head["number_of_samples"]), int(head["active_channels"])
        return head, samples * int(head["trajectory_dimensions"]), 2 * samples * coils

    def _remaining_bytes(self, message: int) -> int:
        """Read the start of a message, as far as it tells the length of the rest."""
        if message == ACQUISITION:
            return 4 * sum(self._head()[1:])
        if message in (CONFIG_TEXT, HEADER, TEXT):
            return self._unpack("<I")[0]
        if message == WAVEFORM:
            return 4 * math.prod(self._unpack("<28x2H8x"))
        if message == IMAGE:
            kind, *sizes, attributes = self._unpack("<2xH12x3H12xH162xQ")
            return attributes + VALUE_BYTES[kind] * math.prod(sizes)
        if message == ARRAY:
            kind, _, axes = self._unpack("<3H")
            return VALUE_BYTES[kind] * math.prod(self._unpack(f"<{axes}Q"))
        return {CONFIG_FILE: 1024}[message]
