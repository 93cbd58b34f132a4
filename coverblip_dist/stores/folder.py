"""A folder on a disk or in an object store, with whole-file atomic writes."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

import numpy as np

from coverblip_dist.errors import RESUME, InputError, RunError
from coverblip_dist.inputs import Location

# Other processes change these folders, so a cached listing would lie.
REMOTE_OPTIONS = {"use_listings_cache": False}


@dataclass(frozen=True)
class Folder:
    """`url` is an absolute path or a URL. It never holds credentials, so it is safe to print."""

    url: str

    @classmethod
    def at(cls, location: "Location | Folder") -> Self:
        text = location.url if isinstance(location, Folder) else os.fspath(location)
        if text.startswith("file://"):
            text = unquote(urlsplit(text).path)
        if "://" not in text:
            return cls(os.path.abspath(os.path.expanduser(text)))
        scheme, rest = text.split("://", 1)
        if "?" in rest or ":" in rest.split("/")[0] or "@" in rest.split("/")[0]:
            raise InputError(
                f"{scheme}://...",
                "the URL holds credentials or options, which would end up in stores and logs",
                "give them in the environment, such as AWS_ACCESS_KEY_ID and AWS_ENDPOINT_URL",
            )
        if "*" in rest or "[" in rest:  # fsspec would delete all that matches the pattern
            raise InputError(text, "a store's URL cannot hold * or [", "choose another name")
        return cls(text.rstrip("/"))

    def __str__(self) -> str:
        return self.url

    @property
    def local(self) -> bool:
        return "://" not in self.url

    def child(self, name: str) -> Self:
        return type(self)(f"{self.url}/{name}" if name else self.url)

    def read(self, name: str) -> np.ndarray | None:
        """A file's bytes as a writable uint8 array, or None where there is no such file."""
        path = self.child(name).url
        try:
            if self.local:
                return np.fromfile(path, np.uint8)
            with self._remote() as files:
                return np.frombuffer(files.cat_file(path), np.uint8).copy()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, name: str, *pieces: Any) -> None:
        """Write bytes-like pieces as one file, which appears whole or not at all."""
        if not self.local:
            with self._remote() as files:
                try:
                    files.pipe_file(self.child(name).url, b"".join(pieces))
                except FileNotFoundError:
                    raise InputError(self, "its bucket does not exist", "create it") from None
            return
        path = Path(self.url, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
        try:
            with partial.open("wb") as file:
                file.writelines(pieces)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def exists(self, name: str = "") -> bool:
        if self.local:
            return os.path.exists(self.child(name).url)
        with self._remote() as files:
            return bool(files.exists(self.child(name).url))

    def names(self) -> list[str]:
        """The files and folders directly inside; none if this is a file or is absent."""
        try:
            if self.local:
                return sorted(os.listdir(self.url))
            with self._remote() as files:
                own = self.url.split("://", 1)[1].strip("/")
                paths = [path.strip("/") for path in files.ls(self.url, detail=False)]
            return sorted(path.rsplit("/", 1)[-1] for path in paths if path != own)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def remove(self, name: str = "") -> None:
        """Delete a file, or a folder with all in it. An absent one is no error."""
        path = self.child(name).url
        with suppress(FileNotFoundError, NotADirectoryError):
            if not self.local:
                with self._remote() as files:
                    files.rm(path, recursive=True)
            elif os.path.isdir(path) and not os.path.islink(path):
                shutil.rmtree(path, ignore_errors=True)
            else:
                os.unlink(path)

    def free_bytes(self) -> int | None:
        """Free space on the disk; None for an object store."""
        if not self.local:
            return None
        path = Path(self.url)
        return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free

    @contextmanager
    def _remote(self) -> Iterator[Any]:
        import fsspec

        try:
            files, _ = fsspec.core.url_to_fs(self.url, **REMOTE_OPTIONS)
        except (ImportError, ValueError) as error:
            remedy = "for s3:// install the extra: pip install '.[s3]'"
            raise InputError(self, f"this kind of URL cannot be opened ({error})", remedy) from None
        with remote_errors(self):
            yield files


@contextmanager
def remote_errors(folder: Folder) -> Iterator[None]:
    """Turn an object store's failures, which outlasted its client's retries, into messages."""
    try:
        yield
    except (FileNotFoundError, InputError):
        raise
    except Exception as error:
        if folder.local or not (isinstance(error, OSError) or "boto" in type(error).__module__):
            raise
        # Only the kind of error is shown: a server's reply may quote the access key.
        raise RunError(
            f"{folder}: the object store failed ({type(error).__name__}). Check the endpoint, "
            f"the bucket and the credentials. {RESUME}"
        ) from None
