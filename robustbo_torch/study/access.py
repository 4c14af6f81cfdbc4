"""Who may read and write a file, carried over to the copy that replaces it."""

import os
import stat
import struct
from contextlib import suppress
from pathlib import Path

# Linux keeps an access control list in this attribute: a version, and then entries of kind, rights and id.
_ACL = "system.posix_acl_access"
_VERSION_BYTES = 4
_ENTRY = struct.Struct("<HHI")
_NAMED_USER = 2


def copy_access(source: Path, copy: Path) -> None:
    """Give the copy the owner, group, mode and extended attributes of its source, as far as that may be."""
    before = source.stat()
    # Only root may give a file away, but anyone may keep its group. Some file systems allow neither.
    if os.name == "posix":
        for owner in (-1, before.st_uid):
            with suppress(OSError):
                os.chown(copy, owner, before.st_gid)
    # A new file inherits its folder's list, which may admit more people than the source does.
    if _ACL in _attributes(copy):
        os.removexattr(copy, _ACL)
    with suppress(OSError):
        os.chmod(copy, stat.S_IMODE(before.st_mode))
    for name in _attributes(source):
        if name == _ACL:
            # This must not fail quietly: without the list, its mask would become the group's rights.
            acl, is_given_away = os.getxattr(source, name), copy.stat().st_uid != before.st_uid
            os.setxattr(copy, name, _admitting_owner(acl, before) if is_given_away else acl)
        else:
            with suppress(OSError):
                os.setxattr(copy, name, os.getxattr(source, name))


def _attributes(path: Path) -> list[str]:
    with suppress(OSError):
        return os.listxattr(path) if hasattr(os, "listxattr") else []
    return []


def _admitting_owner(acl: bytes, before: os.stat_result) -> bytes:
    """The list with an entry for the former owner, whom a colleague's write would otherwise lock out."""
    rights = {(kind, who): granted for kind, granted, who in _ENTRY.iter_unpack(acl[_VERSION_BYTES:])}
    rights[_NAMED_USER, before.st_uid] = (before.st_mode & stat.S_IRWXU) >> 6
    entries = (_ENTRY.pack(kind, granted, who) for (kind, who), granted in sorted(rights.items()))
    return acl[:_VERSION_BYTES] + b"".join(entries)
