"""Output folders that never overwrite earlier work unasked."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from gridmfg.errors import InputError

_CLAIM = ".running"


@contextmanager
def output_folder(out: Path | None, name: str, overwrite: bool) -> Iterator[Path]:
    """`out`, or a new `runs/NAME-1`, claimed before the work starts. If unused, it goes again."""
    existed = out is not None and out.exists()
    folder = _numbered(name) if out is None else out
    with ExitStack() as stack:
        if not existed:
            stack.callback(_remove_if_empty, folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            is_free = _claim(folder, stack)
            # A command that was killed leaves its claim, and perhaps a half-written file.
            is_empty = all(x.name == _CLAIM or x.match(".*.tmp") for x in folder.iterdir())
        except OSError as error:
            raise InputError(f"cannot write to the folder {folder} ({error.strerror})") from None
        if not (overwrite or (is_free and is_empty)):
            problem = "is not empty" if is_free else "is not empty, as another command is using it"
            raise InputError(f"{folder} {problem}: choose another --out, or add --overwrite")
        yield folder


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """For a folder that a command goes on with, and may fill further."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        if not _claim(folder, stack):
            raise InputError(f"another bench is running in {folder}: wait for it to end")
        yield


def _claim(folder: Path, stack: ExitStack) -> bool:
    """Whether no other command has the folder. The system frees the lock if its holder dies."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / _CLAIM)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return False
    except NotImplementedError:  # Some network drives have no locks, and then nobody can tell.
        pass
    stack.callback((folder / _CLAIM).unlink, missing_ok=True)
    stack.callback(lock.release)
    return True


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _numbered(name: str) -> Path:
    for number in count(1):
        folder = Path("runs", f"{name.replace(':', '.')}-{number}")
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    return folder
