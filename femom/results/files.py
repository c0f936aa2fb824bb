"""Writing files so that a crash leaves the old version or the new one, never a mixture."""

import os
from pathlib import Path


def flush_to_disk(path: Path) -> None:
    """For a file, or for the entries of a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def replace_file(path: Path, content: str | bytes, durable: bool = False) -> None:
    """`durable` waits for the disk, so that the new version outlasts a failure of the machine too."""
    partial = path.with_name(path.name + ".partial")
    try:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        if durable:
            flush_to_disk(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
