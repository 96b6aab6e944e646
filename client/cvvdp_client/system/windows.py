"""What Windows does differently. On other systems, each function gives the plain answer."""

import os
import re
import sys
from pathlib import Path

IS_WINDOWS = sys.platform == "win32"
_DEVICE = re.compile(r"(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\..*)?", re.IGNORECASE | re.DOTALL)
_FORBIDDEN = re.compile(r'[<>:"|?*\0-\x1f]')
_READ_ATTRIBUTES, _SHARE_ALL, _OPEN_EXISTING, _BASIC_INFO = 0x80, 7, 3, 0


def with_slashes(path: str | Path) -> str:
    """Every system takes forward slashes, so paths are stored with them."""
    return str(path).replace(os.sep, "/")


def is_device_name(name: str) -> bool:
    """Such as `nul.csv`, which is no file in any folder."""
    return IS_WINDOWS and bool(_DEVICE.fullmatch(name))


def forbidden_character(path: Path) -> str | None:
    found = IS_WINDOWS and _FORBIDDEN.search(str(path).removeprefix(path.drive))
    return found[0] if found else None


def changed_at(path: Path, status: os.stat_result) -> int:
    """When the file was last changed in any way. Unlike its mtime, programs do not set this back.

    On Windows, `st_ctime` is the time of creation, and Python does not offer the file system's ChangeTime.
    """
    if sys.platform == "win32":
        import ctypes
        from ctypes.wintypes import HANDLE

        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateFileW.restype = HANDLE
        handle = HANDLE(kernel.CreateFileW(str(path), _READ_ATTRIBUTES, _SHARE_ALL, None, _OPEN_EXISTING, 0, None))
        times = (ctypes.c_int64 * 5)()  # FILE_BASIC_INFO: creation, access, write, change, and the attributes
        is_known = kernel.GetFileInformationByHandleEx(handle, _BASIC_INFO, times, ctypes.sizeof(times))
        kernel.CloseHandle(handle)
        if is_known:
            return int(times[3])
    return status.st_ctime_ns
