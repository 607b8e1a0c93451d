"""Write files so that a failure or an interruption leaves an earlier file whole."""

import os
import shutil
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from fnlsolve.backend.parallel import Comm, on_first_rank
from fnlsolve.errors import ProblemError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike, endings: Collection[str] = ()) -> Path:
    """Return the user's file name as a Path, with ~ expanded.

    Raises:
        ProblemError: It is no file name, or ``endings`` are given and it has none of them.
    """
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"A file name must be a str or a Path, not {path!r}.")
    result = Path(path).expanduser()
    if endings and result.suffix.lower() not in endings:
        raise ProblemError(f"The name {result} must end in one of {', '.join(endings)}.")
    return result


def require_writable(folder: Path) -> None:
    """Create the folder if need be, and raise ProblemError unless a file can be made in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f".{uuid.uuid4().hex}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ProblemError(f"Cannot write in the folder {folder}: {error.strerror}.") from None


@contextmanager
def replacing(path: Path, comm: Comm) -> Iterator[Path]:
    """Yield a temporary file name, and move that file to ``path`` if the block succeeds.

    Every rank must enter the block, and all get the same name.

    Raises:
        ProblemError: The file cannot be written.
    """

    def prepare() -> Path:
        require_writable(path.parent)
        if path.is_dir():
            raise ProblemError(f"Cannot write {path}: it is a folder.")
        return path.resolve().with_name(f".{uuid.uuid4().hex}{path.suffix}")

    def publish() -> None:
        with open(temporary, "rb") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        os.replace(temporary, path.resolve())

    temporary = on_first_rank(comm, prepare)
    try:
        yield temporary
        on_first_rank(comm, publish)
    except OSError as error:
        raise ProblemError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        if comm.rank == 0:
            temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str, comm: Comm) -> None:
    """Write rank 0's text to a file as UTF-8, whole or not at all. Every rank must call this."""
    with replacing(path, comm) as temporary:
        on_first_rank(comm, lambda: temporary.write_text(text, encoding="utf-8"))
