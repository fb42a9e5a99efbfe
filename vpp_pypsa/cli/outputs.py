"""Refusing a place to write to before the work, not after it."""

import os
from collections.abc import Iterable
from pathlib import Path

from vpp_pypsa.errors import InputError


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to. Nothing is created."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Give another.") from error
    if not nearest.is_dir():
        raise InputError(f"Cannot write to {folder}: {nearest} is a file. Give a folder.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write to {folder}: no permission in {nearest}. Give another.")


def check_file(path: Path, others: Iterable[Path | None]) -> None:
    """Refuse a file that cannot be written, or is one of the command's other files."""
    check_folder(path.parent)
    if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises on a name that is too long
        raise InputError(f"{path} is a folder. Give a file, such as {path / 'bid.json'}.")
    if any(other is not None and other.resolve() == path.resolve() for other in others):
        raise InputError(
            f"The command would write over {path}, which it also uses otherwise. Write elsewhere."
        )
