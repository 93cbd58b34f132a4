"""Amounts of memory and disk, as people write them."""

import re

from coverblip_dist.errors import InputError

MIB = 2**20
GIB = 2**30


def parse_size(size: str | int, source: str = "--memory-limit") -> int:
    """Bytes in a size such as "1GiB" or "500 MB". As in Dask, "4G" is decimal."""
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?", str(size).strip().lower())
    if not found:
        raise InputError(source, f"{size!r} is not a size", "write it like 1GiB or 500MB")
    number, prefix, binary = found.groups()
    if not prefix and float(number) < MIB:
        raise InputError(source, f"{size!r} would be bytes", "add a unit, as in 4GiB or 500MB")
    power = "kmgt".index(prefix) + 1 if prefix else 0
    return int(float(number) * (1024 if binary else 1000) ** power)


def format_size(size_bytes: float) -> str:
    """A short form, such as "1.5GiB", that `parse_size` reads."""
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size_bytes < 1024:
            return f"{size_bytes:.{4 if size_bytes >= 999 else 3}g}{unit}"
        size_bytes /= 1024
    return f"{size_bytes:.1f}TiB"
