import os

import pytest

from tests.cluster.slurm import HOME, Slurm


@pytest.fixture(scope="session")
def _cluster():
    os.environ.update(OMPI_MCA_btl="self,sm,tcp")
    return Slurm()


@pytest.fixture
def slurm(_cluster, tmp_path):
    """The cluster, with all hosts idle. Logs are printed, since they end with it."""
    try:
        _cluster.repair()
        yield _cluster
    finally:
        for log in [*HOME.glob("*.log"), *tmp_path.glob("slurm-*.out")]:
            print(f"--- {log.name}", *log.read_text(errors="replace").splitlines()[-15:], sep="\n")
