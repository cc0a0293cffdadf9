"""Where compiled kernels are kept. Numba refuses to import a cached kernel with nowhere to write."""

import atexit
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from pathlib import Path


def ensure_folder() -> Path:
    """The first of Numba's own places that will do, or else one under the temporary folder."""
    given = os.environ.get("NUMBA_CACHE_DIR")
    if given and _is_writable(Path(given)):
        return Path(given)
    if not given and _is_writable(beside := Path(__file__).parents[1] / "__pycache__"):
        return beside
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")  # noqa: PTH111
    folder = home if home.is_absolute() and _is_writable(home) else _private_folder()
    if given:
        _take_over(Path(given), folder)
    os.environ["NUMBA_CACHE_DIR"] = str(folder)
    return folder


def _private_folder() -> Path:
    """Kernels are code, so the lasting name is used only if no one else can have written there."""
    folder = Path(tempfile.gettempdir(), f"outlay-kernels-{os.getuid()}")
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_uid == os.getuid() and stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o077:
            return folder
    folder = Path(tempfile.mkdtemp(prefix="outlay-kernels-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _take_over(read_only: Path, folder: Path) -> None:
    """Numba will not read a cache that it cannot write, such as an image's on a read-only file system."""
    for source in read_only.rglob("*"):
        target = folder / source.relative_to(read_only)
        with suppress(OSError):
            if source.is_file() and not (target.exists() and target.stat().st_mtime > source.stat().st_mtime):
                target.parent.mkdir(parents=True, exist_ok=True)
                # Another worker may be reading it.
                shutil.copyfile(source, partial := target.with_name(f"{target.name}.{os.getpid()}"))
                partial.replace(target)


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
