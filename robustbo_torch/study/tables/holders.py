"""Which runner holds a pending run, and whether it is still alive.

A runner holds a lock on a file of its own for as long as it lives. The system frees the lock however the
runner ends, and a shared file system shows that to other hosts, which a process number would not.
"""

import os
import re
import secrets
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import Timeout

from robustbo_torch.study.storage import beside, file_lock, locked

INTERRUPTED = "interrupted (a rerun makes it again)"
_HOLDER = re.compile(
    rf"running on (?P<host>\S+) \(process (?P<pid>[0-9]{{1,9}}) runner (?P<token>[0-9a-f]{{8}})\)"
    rf"|{re.escape(INTERRUPTED)}"
)
# The runners of this process; a table in memory has no others.
_own_tokens: set[str] = set()


def _host() -> str:
    return re.sub(r"[^A-Za-z0-9.-]", "-", socket.gethostname())[:64] or "localhost"


def without_holder(status: str) -> str:
    """What a user wrote in a status, without what a runner did."""
    return _HOLDER.sub("", status).strip("; ") if _HOLDER.search(status) else status


@contextmanager
def holding(table: Path | None) -> Iterator[str]:
    """Be a live runner on a table. Gives the status that marks this runner's rows."""
    token = secrets.token_hex(4)
    _own_tokens.add(token)
    try:
        with locked(table, f"{token}.lock"):
            yield f"running on {_host()} (process {os.getpid()} runner {token})"
    finally:
        _own_tokens.discard(token)
        if table:
            with suppress(OSError):
                beside(table, f"{token}.lock").unlink()


def _has_ended(pid: int) -> bool:
    try:
        if os.name == "posix":
            os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def is_held(status: str) -> bool:
    """Whether a runner, alive or dead, has taken the run. Other pending runs are a person's to make."""
    return bool(_HOLDER.search(status))


def is_alive(status: str, table: Path | None) -> bool:
    """Whether the runner that a status names is still at work. A dead one's lock file is cleared away."""
    match = _HOLDER.search(status)
    if not match or not match["token"]:
        return False
    if match["token"] in _own_tokens:
        return True
    if table is None or not (path := beside(table, f"{match['token']}.lock")).exists():
        return False
    # Processes that a runner forked keep its lock, and may outlive it.
    if not (match["host"] == _host() and _has_ended(int(match["pid"]))):
        try:
            with file_lock(path, timeout=0):
                pass
        except (Timeout, OSError):
            return True
    with suppress(OSError):
        path.unlink()
    return False
