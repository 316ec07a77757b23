"""What each release left, in this folder."""

import tarfile
from pathlib import Path

HERE = Path(__file__).parent


def unpack(name, folder="."):
    with tarfile.open(HERE / f"{name}.tar.gz") as archive:
        archive.extractall(folder, filter="data")
