"""Reading and replacing files so that nothing is lost."""

import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from filelock import FileLock, Timeout

from robustbo_torch.study.access import copy_access
from robustbo_torch.study.errors import FileInUse, StudyError, printable

T = TypeVar("T")

# The seconds between attempts at a file that another program holds.
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.4, 0.8)
# Windows' "access is denied", "sharing violation" and "lock violation".
_HELD = (5, 32, 33)


def _patiently(action: Callable[[], T]) -> T:
    """On Windows a virus scanner, a sync client or a mere reader bars others from a file for a moment."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def read_bytes(path: Path, limit: int) -> bytes | None:
    """The file's content, or None if there is no such file."""
    try:
        # Windows denies access to a folder, which no wait would mend.
        with path.open("rb") if path.is_dir() else _patiently(lambda: path.open("rb")) as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            content = b"" if too_large else file.read(limit + 1)
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise StudyError(f"{printable(path)}: cannot be read ({reason}). Check the path.") from None
    if too_large or len(content) > limit:
        raise StudyError(
            f"{printable(path)}: is larger than the limit of {limit // 10**6} MB. "
            "Check that it is the right file, and remove what the study does not need."
        )
    return content


def beside(path: Path, suffix: str) -> Path:
    """A hidden companion of the file. Links are followed, so that every route to the file agrees on it."""
    real = Path(os.path.realpath(path))
    return real.with_name(f".{real.name}.{suffix}")


def unwritable(path: Path | str, error: OSError) -> StudyError:
    """The message for a file that could not be written."""
    kind = FileInUse if getattr(error, "winerror", None) in _HELD else StudyError
    return kind(
        f"{printable(path)}: cannot be written ({error.strerror or error}), and is unchanged. Check that its "
        "folder exists and is writable, that the disk has room, and that no other program has it open."
    )


def refuse_if_open(path: Path | None) -> None:
    """A spreadsheet that has the file open would undo a write when it next saves."""
    for name in (path, Path(os.path.realpath(path))) if path else ():
        for program, owner in (("Excel", f"~${name.name}"), ("LibreOffice", f".~lock.{name.name}#")):
            if os.path.exists(name.parent / owner):
                raise FileInUse(
                    f"{printable(name)}: is open in {program}, and is unchanged. Close it there. If nobody "
                    f"has it open, delete the hidden file {printable(owner)} beside it, which a crash left."
                )


def file_lock(path: Path, timeout: float) -> FileLock:
    """A lock that anyone may take. Its file is empty; who may write a table is for the table to say."""
    return FileLock(path, timeout=timeout, mode=0o666)


@contextmanager
def locked(path: Path | None, suffix: str, timeout: float = 600) -> Iterator[None]:
    """Hold one of a file's locks against other threads and processes; nothing if there is no file."""
    if path is None:
        yield
        return
    name = beside(path, suffix)
    try:
        # filelock would make a mistyped folder.
        os.stat(name.parent)
        lock = file_lock(name, timeout)
        lock.acquire(poll_interval=0.01)
    except Timeout:
        raise StudyError(
            f"{printable(path)}: another process has held its lock for {timeout:g} s. End that process."
        ) from None
    except OSError as error:
        if isinstance(error, PermissionError) and os.path.exists(name):
            raise StudyError(
                f"{printable(path)}: cannot be locked, and is unchanged. The hidden file "
                f"{printable(name.name)} beside it is somebody else's. Delete it while nothing is running."
            ) from None
        raise unwritable(path, error) from None
    try:
        yield
    finally:
        lock.release()


def replace(path: Path, old: bytes | None, new: bytes) -> bool:
    """Swap the file's content in one step, keeping its permissions. The caller holds the file's lock.

    Returns False, and changes nothing, if the content is no longer `old`: an editor takes no lock.
    """
    return _swap_in(path, new, "tmp", lambda: (path.read_bytes() if path.exists() else None) == old)


def write_file(path: Path, content: bytes) -> None:
    """Make or overwrite a file in one step. It takes no lock: of two writers, the later one wins."""
    if not os.path.exists(path) or os.path.isfile(path):
        _swap_in(path, content, f"{secrets.token_hex(4)}.tmp", lambda: True)
        return
    # A pipe or a device, such as /dev/stdout, has no content to lose, and must not be renamed over.
    try:
        path.write_bytes(content)
    except OSError as error:
        raise unwritable(path, error) from None


def _swap_in(path: Path, content: bytes, suffix: str, is_still_wanted: Callable[[], bool]) -> bool:
    """Write a copy beside the file, and rename it over the file."""
    real, temporary = Path(os.path.realpath(path)), beside(path, suffix)

    def swap() -> bool:
        # Each attempt looks again, since the program that was in the way may have been saving.
        refuse_if_open(path)
        if not is_still_wanted():
            return False
        os.replace(temporary, real)
        return True

    try:
        before = real.stat() if real.exists() else None
        # A rename would get past a read-only file.
        if before and not (before.st_mode & 0o222 and os.access(real, os.W_OK)):
            raise PermissionError("it is read-only")
        temporary.unlink(missing_ok=True)
        with temporary.open("xb") as file:
            if before:
                copy_access(real, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if not _patiently(swap):
            return False
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        with suppress(OSError):
            temporary.unlink()
    _sync_folder(real.parent)
    return True


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
