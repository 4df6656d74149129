"""A folder on disk or in an object store, in which a file appears whole or not at all."""

import errno
import hashlib
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, cast

from skatter.errors import InputError, RunError
from skatter.io.fetching import FetchingFile
from skatter.io.payers import paying_options
from skatter.io.retrying import RetryingFile, retried, retrying_file
from skatter.options.values import is_url

if TYPE_CHECKING:
    import fsspec
    from _typeshed import ReadableBuffer

Location = str | os.PathLike[str]
PARTIAL = re.compile(r"\..+\.[0-9a-f]{32}\.partial")
EXTRAS = {"s3": "s3", "gs": "gcs", "gcs": "gcs"}
# Where S3 and Google's storage state a checksum of a file's content.
CHECKSUM_KEYS = ("ETag", "md5Hash", "crc32c")
HASH_WHOLE_UP_TO = 1 << 28
# S3 refuses an unpaid request as it does any other, whereas Google's storage says why.
PAY_ON_S3 = "If the bucket's requester pays, set FSSPEC_S3_REQUESTER_PAYS=true"
PAY_ON_GOOGLE = "the bucket's requester pays. Set FSSPEC_GS_REQUESTER_PAYS to the ID of the project to bill"


def _open_on_disk(path: str) -> IO[bytes]:
    return open(path, "rb", buffering=0)


class Folder:
    def __init__(self, location: Location) -> None:
        self.remote = is_url(location)
        self.shown = str(location).rstrip("/") or "/"
        if self.remote and re.search(r"://[^/]*@|\?", self.shown):
            raise InputError("an address must not hold credentials or a query; give them in the environment")
        local = os.path.abspath(os.path.expanduser(self.shown.removeprefix("file://")))
        self.location = self.shown if self.remote else local

    def __str__(self) -> str:
        return self.shown

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Folder, (self.location,)  # credentials stay in each process's environment

    def __truediv__(self, name: str) -> "Folder":
        child = Folder(self.path(name))
        child.shown = f"{self.shown}/{name}"
        return child

    @cached_property
    def _fs(self) -> "fsspec.AbstractFileSystem":
        import fsspec

        scheme = self.location.partition("://")[0]
        try:
            return fsspec.filesystem(scheme, use_listings_cache=False, **paying_options(scheme))
        except (ImportError, ValueError) as error:
            remedy = f"install skatter's '{EXTRAS[scheme]}' extra" if scheme in EXTRAS else str(error)
            raise InputError(f"{self}: cannot open {scheme}:// addresses; {remedy}") from None

    @contextmanager
    def _reaching(self, action: str, name: str) -> Iterator[None]:
        """Turn a storage fault into an InputError or RunError that names the file."""
        try:
            yield
        except (FileNotFoundError, InputError):
            raise
        except (PermissionError, NotADirectoryError, IsADirectoryError, FileExistsError) as error:
            advice = f". {PAY_ON_S3}" if self.location.startswith("s3://") else ""
            raise InputError(f"cannot {action} {self}/{name}: {error.strerror or error}{advice}") from None
        except Exception as error:
            if self.remote and "requester pays" in str(error):
                raise InputError(f"cannot {action} {self}/{name}: {PAY_ON_GOOGLE}") from None
            if not (self.remote or isinstance(error, OSError)):
                raise
            if isinstance(error, OSError) and error.errno == errno.EROFS:
                raise InputError(f"cannot {action} {self}/{name}: {error.strerror}") from None
            raise RunError(
                f"cannot {action} {self}/{name}: {getattr(error, 'strerror', 0) or error}"
            ) from None

    def path(self, name: str) -> str:
        return f"{self.location}/{name}"

    def exists(self, name: str) -> bool:
        with self._reaching("read", name):
            if not self.remote:
                return os.path.exists(self.path(name))
            # The library's own `exists` takes a fault for absence.
            with suppress(FileNotFoundError):
                return bool(retried(partial(self._fs.info, self.path(name))))
            return False

    def names(self, inside: str = "") -> list[str]:
        """The sorted names in a subfolder; none if it is absent."""
        with suppress(FileNotFoundError), self._reaching("list", inside):
            if not self.remote:
                return sorted(os.listdir(self.path(inside)))
            listed = retried(partial(self._fs.ls, self.path(inside), detail=False))
            # Consoles mark a folder with an empty object of the folder's own name.
            folder = self._fs._strip_protocol(self.path(inside)).rstrip("/")
            paths = {entry.rstrip("/") for entry in listed} - {folder}
            return sorted(path.rpartition("/")[2] for path in paths)
        return []

    def matching(self) -> list[str]:
        """The addresses that match this one, which is a pattern in an object store."""
        with suppress(FileNotFoundError), self._reaching("list", ""):
            return [f"{self.location.partition('://')[0]}://{name}" for name in self._fs.glob(self.location)]
        return []

    def read(self, name: str) -> bytes:
        with self._reaching("read", name):
            path = self.path(name)
            return retried(partial(self._fs.cat_file, path) if self.remote else Path(path).read_bytes)

    def open(self, name: str, wanted_until: int = 0) -> IO[bytes]:
        """Open a file. From a bucket, all before byte `wanted_until` is fetched in large pieces."""
        with self._reaching("read", name):
            path, shown = self.path(name), f"{self}/{name}"
            if path.partition("://")[0] not in EXTRAS:
                return retrying_file(partial(self._fs.open if self.remote else _open_on_disk, path), shown)
            source = RetryingFile(partial(self._fs.open, path, cache_type="none"), shown)
            checksum = next(filter(None, map(source.details.get, CHECKSUM_KEYS)), None)
            version = f"{checksum} {source.details['size']}" if checksum else None
            return cast(IO[bytes], FetchingFile(cast(IO[bytes], source), path, version, wanted_until))

    @contextmanager
    def writing(self, name: str, *, durable: bool = True) -> Iterator[IO[bytes]]:
        """Open a file that appears under `name` only when it is whole. If `durable`, it survives a power cut.

        An object store publishes an upload only when it is complete, so only disks need a rename.
        """
        with self._reaching("write", name):
            if self.remote:
                with tempfile.NamedTemporaryFile() as staged:
                    yield staged.file
                    staged.flush()
                    try:
                        self._fs.put_file(staged.name, self.path(name))
                    except FileNotFoundError:
                        raise InputError(f"cannot write {self}/{name}: there is no such bucket") from None
                return
            target = Path(self.path(name))
            target.parent.mkdir(parents=True, exist_ok=True)
            unfinished = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
            try:
                with open(unfinished, "wb") as file:
                    yield file
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                os.replace(unfinished, target)
            finally:
                unfinished.unlink(missing_ok=True)

    def write(self, name: str, data: "ReadableBuffer", *, durable: bool = True) -> None:
        with self.writing(name, durable=durable) as file:
            file.write(data)

    def touch(self, name: str) -> None:
        """Create an empty marker, which need not survive a power cut."""
        if self.remote:
            return self.write(name, b"")
        with self._reaching("write", name):
            os.makedirs(os.path.dirname(self.path(name)), exist_ok=True)
            Path(self.path(name)).touch()

    def open_for_locking(self, name: str) -> IO[bytes]:
        with self._reaching("write", name):
            os.makedirs(self.location, exist_ok=True)
            return open(self.path(name), "ab")

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError), self._reaching("remove", name):
            self._fs.rm_file(self.path(name)) if self.remote else os.remove(self.path(name))

    def remove_matching(self, inside: str, pattern: str) -> None:
        """Remove the files whose names match, half-written ones, and the folder if that empties it."""
        for name in self.names(inside):
            if re.fullmatch(pattern, name) or PARTIAL.fullmatch(name):
                self.remove(f"{inside}/{name}".lstrip("/"))
        if inside and not self.remote:
            with suppress(OSError):
                os.rmdir(self.path(inside))

    def remove_tree(self, inside: str) -> None:
        with suppress(FileNotFoundError), self._reaching("remove", inside):
            self._fs.rm(self.path(inside), recursive=True) if self.remote else shutil.rmtree(
                self.path(inside)
            )


def _parent_and_name(location: Location) -> tuple[Folder, str]:
    parent, _, name = Folder(location).location.rpartition("/")
    return Folder(parent), name


def is_present(location: Location) -> bool:
    """Whether there is a file, on disk or in an object store."""
    if not is_url(location):
        return os.path.isfile(location)
    folder, name = _parent_and_name(location)
    return folder.exists(name)


@contextmanager
def on_disk(location: Location) -> Iterator[str]:
    """A path for a library that reads only from disks. A remote file is copied to a temporary one."""
    if not is_url(location):
        yield os.path.expanduser(location)
        return
    with tempfile.TemporaryDirectory(prefix="skatter-") as scratch:
        path = os.path.join(scratch, _parent_and_name(location)[1])
        with opened(location) as source, open(path, "wb") as copy:
            shutil.copyfileobj(source, copy, 1 << 24)
        yield path


@contextmanager
def opened(location: Location, wanted_until: int = 0) -> Iterator[IO[bytes]]:
    """Open one of the user's input files, as `Folder.open` does, or raise InputError."""
    try:
        if is_url(location):
            folder, name = _parent_and_name(location)
            file = folder.open(name, wanted_until)
        else:
            file = retrying_file(partial(_open_on_disk, os.path.expanduser(location)), str(location))
    except FileNotFoundError:
        raise InputError(f"{location}: there is no such file") from None
    except OSError as error:
        raise InputError(f"{location}: {error.strerror}") from None
    with file:
        yield file


def size_of(location: Location) -> int:
    with opened(location) as file:
        return file.seek(0, os.SEEK_END)


def stated_version(location: Location) -> str | None:
    """The checksum and size that an object store states for a file, which need no byte of it; or None."""
    if not is_url(location):
        return None
    with opened(location) as file:
        return file.version if isinstance(file, FetchingFile) else None


def fingerprint(location: Location, *, sample_large: bool = False) -> str:
    """A hash of the content. With `sample_large`, a large file's is of its size, date and 64 samples."""
    digest = hashlib.sha256()
    with opened(location) as file:
        if not file.seekable():
            raise InputError(
                f"{location} is a pipe, which cannot be read again on resuming; save it as a file"
            )
        size = file.seek(0, os.SEEK_END)
        whole = not sample_large or size <= HASH_WHOLE_UP_TO
        if not whole:
            date = 0 if is_url(location) else int(os.fstat(file.fileno()).st_mtime)
            digest.update(f"{size} {date}".encode())
        for start in range(0, size, 1 << 20 if whole else size // 64):
            file.seek(start)
            digest.update(file.read(1 << 20))
    return digest.hexdigest()[:16]
