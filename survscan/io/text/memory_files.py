"""Text that is held in memory and read as a file is, so that data frames get the same checks and messages as files."""

import io
from pathlib import Path, PosixPath
from typing import Any, Self


class InMemoryFile(PosixPath):
    """A path, such as <pheno>, whose content is these bytes. Nothing of that name is on any disk."""

    _content: bytes

    @classmethod
    def holding(cls, content: bytes, label: str) -> Self:
        """`label` is what messages call it, within angle brackets."""
        file = cls(f"<{label}>")
        file._content = content
        return file

    def open(self, mode: str = "rb", *args: Any, **kwargs: Any) -> Any:
        if not hasattr(self, "_content"):  # a path that was derived from one, as for a file beside it
            raise FileNotFoundError(self)
        assert mode == "rb"
        return io.BufferedReader(io.BytesIO(self._content))


def as_path(name: str | Path) -> Path:
    """A file's path. One that is a `Path` already is kept as it is, since it may be an `InMemoryFile`."""
    return name if isinstance(name, Path) else Path(name)
