"""Places in object stores: one spelling for each, their failures as messages, and local copies."""

import errno
import os
import posixpath
import re
import tempfile
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from coverblip_dist.errors import COPIES, RESUME, InputError, RunError
from coverblip_dist.inputs import Location

# Other processes change these folders, so a cached listing would lie.
REMOTE_OPTIONS = {"use_listings_cache": False}
SAME_SCHEME = {"s3a": "s3", "s3n": "s3", "gcs": "gs", "local": "file"}
# By the ending of a name, the endings of the files that are read with it.
COMPANIONS = {
    r"\.(cfl|hdr|img)(\.gz)?$": (".cfl", ".hdr", ".img", ".hdr.gz", ".img.gz", ".json"),
    r"\.nii(\.gz)?$": (".json",),
}


def resolve(location: Location) -> str:
    """An absolute path, or the one spelling of a URL. It never holds credentials."""
    text = os.fspath(location)
    if re.match(r"(?i)s3[an]?:[/\\]+", text):  # `Path` drops a slash, and on Windows turns them
        text = re.sub(r":/+", "://", text.replace(os.sep, "/"), count=1)
    scheme, is_url, rest = text.partition("://")
    scheme = SAME_SCHEME.get(scheme.lower(), scheme.lower())
    if is_url and scheme == "file":
        parts = urlsplit(f"file://{rest}")
        text = url2pathname(parts.path if parts.netloc in ("", "localhost") else rest)
    if not is_url or scheme == "file":
        return os.path.abspath(os.path.expanduser(text))
    root, _, key = rest.lstrip("/").partition("/")
    if "?" in rest or "::" in text or ":" in root or "@" in root:
        raise InputError(
            f"{scheme}://...",
            "the URL holds credentials or options, which would end up in stores and logs",
            "give them in the environment, such as AWS_ACCESS_KEY_ID and AWS_ENDPOINT_URL",
        )
    if "*" in rest or "[" in rest:  # fsspec would delete all that matches the pattern
        raise InputError(text, "a URL cannot hold * or [", "choose another name")
    if root in ("", ".", "..") or not re.fullmatch(r"[a-z][a-z0-9+-]*", scheme):
        raise InputError(text, "the URL names no bucket", "give one like s3://bucket/name")
    return f"{scheme}://{root}{posixpath.normpath('/' + key.lstrip('/'))}".rstrip("/")


def is_url(location: Location) -> bool:
    return "://" in resolve(location)


@contextmanager
def file_system(url: str) -> Iterator[Any]:
    """fsspec's client for a URL."""
    import fsspec

    try:
        files, _ = fsspec.core.url_to_fs(url, **REMOTE_OPTIONS)
    except (ImportError, ValueError) as error:
        remedy = "for s3:// install the extra: pip install 'coverblip-dist[s3]'"
        raise InputError(url, f"this kind of URL cannot be opened ({error})", remedy) from None
    with remote_errors(url):
        yield files


@contextmanager
def remote_errors(url: str) -> Iterator[None]:
    """Turn an object store's failures, which outlasted its client's retries, into messages."""
    try:
        yield
    except (FileNotFoundError, InputError):
        raise
    except Exception as error:
        if "://" not in url or not (isinstance(error, OSError) or "boto" in type(error).__module__):
            raise
        if getattr(error, "errno", None) == errno.ENOSPC:  # the disk that takes a copy
            raise
        # Only the kind of error is shown: a server's reply may quote the access key.
        raise RunError(
            f"{url}: the object store failed ({type(error).__name__}). Check the endpoint, "
            f"the bucket and the credentials. {RESUME}"
        ) from None


class _Copies:
    """Downloads in TMPDIR, which last as long as the process and are renewed when they change."""

    def __init__(self) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._versions: dict[str, str] = {}
        self._locks: dict[str, threading.Lock] = defaultdict(threading.Lock)

    def place(self, url: str) -> Path:
        with self._locks[""]:
            if self._folder is None:
                self._folder = tempfile.TemporaryDirectory(
                    prefix=COPIES, ignore_cleanup_errors=True
                )
        return Path(self._folder.name, url.replace("://", "/", 1))

    def fetch(self, url: str) -> bool:
        """Bring a copy up to date; False if there is no such file."""
        path = self.place(url)
        with self._locks[url], file_system(url) as files:
            try:
                facts = files.info(url)
            except FileNotFoundError:
                facts = {}
            if facts.get("type") != "file":
                self.forget(url)
                return False
            version = str([facts.get(name) for name in ("ETag", "LastModified", "mtime", "size")])
            if self._versions.get(url) != version:
                path.parent.mkdir(parents=True, exist_ok=True)
                partial = path.with_name(f"{path.name}.partial")
                files.get_file(url, str(partial))
                partial.replace(path)
                self._versions[url] = version
        return True

    def forget(self, url: str) -> None:
        if self._versions.pop(url, None) is not None:
            self.place(url).unlink(missing_ok=True)


_copies = _Copies()


def local_file(location: Location) -> Path:
    """The path at which a file can be read: its own, or that of a copy if it is at a URL.

    `FILE:NAME` and BART's bare names stay what they are. The path of an absent file is absent.
    """
    url = resolve(location)
    if "://" not in url:
        return Path(url if "://" in os.fspath(location) else location)
    for file in _files_meant(url):
        if _copies.fetch(file):
            for companion in _companions(file):
                _copies.fetch(companion)
            break
    return _copies.place(url)


def forget_copy(location: Location) -> None:
    """Free the disk of a file that `local_file` fetched."""
    for file in _files_meant(resolve(location)):
        for url in (file, *_companions(file)):
            _copies.forget(url)


def _files_meant(url: str) -> list[str]:
    file, _, _ = url.rpartition(":")
    return [url, file if "://" in file else f"{url}.cfl"]


def _companions(url: str) -> list[str]:
    found = [re.sub(own, other, url) for own, others in COMPANIONS.items() for other in others]
    return [name for name in found if name != url]
