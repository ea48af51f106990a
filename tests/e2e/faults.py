"""Disks and clocks that misbehave for the processes of one test, and for no other."""

import errno
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self


class Faults:
    """Switches the faults of `faults.c` in the processes that were started with `env`."""

    def __enter__(self) -> Self:
        self.folder = Path(tempfile.mkdtemp(prefix="sdmm-faults-"))
        self.folder.chmod(0o755)  # Postgres may run as another user.
        library = self.folder / "faults.so"
        subprocess.run(
            ["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_suffix(".c")], check=True
        )
        self.env = {"LD_PRELOAD": str(library), "FAULTS": str(self.folder)}
        return self

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self.folder)

    def set(self, fault: str, number: int) -> None:
        """Zero ends the fault."""
        draft = self.folder / "draft"
        draft.write_text(str(number))
        draft.rename(self.folder / fault)


@contextmanager
def small_disk(mebibytes: int) -> Iterator[Path]:
    """A file system of its own, in memory. Mounting it takes root, or `sudo` with no password."""
    as_root = [] if os.geteuid() == 0 else ["sudo", "-n"]
    with tempfile.TemporaryDirectory(prefix="sdmm-disk-") as folder:
        subprocess.run(
            [*as_root, "mount", "-t", "tmpfs", "-o", f"size={mebibytes}m", "sdmm", folder], check=True
        )
        try:
            yield Path(folder)
        finally:
            subprocess.run([*as_root, "umount", "--lazy", folder], check=True)


@contextmanager
def filled(disk: Path) -> Iterator[None]:
    """Another program has taken all of a small disk's room."""
    with tempfile.TemporaryFile(dir=disk, buffering=0) as filler:
        try:
            for _ in range(shutil.disk_usage(disk).total // 4096 + 1):
                filler.write(bytes(4096))
        except OSError as error:
            assert error.errno == errno.ENOSPC
        yield


@contextmanager
def unmounted(folder: Path) -> Iterator[None]:
    """An empty folder stands in this one's place, as a mount point does."""
    away = folder.rename(folder.with_name("away"))
    folder.mkdir()
    yield
    folder.rmdir()  # This fails if anything was written there.
    away.rename(folder)
