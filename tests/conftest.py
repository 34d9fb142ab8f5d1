"""Fixtures shared by every test."""

import logging
from functools import partial

import pytest

from fodbids.bundles.files.definitions import read_definitions
from fodbids.io.raw_dataset import describe_dataset, write_scan
from fodbids.io.templates import OFFLINE_SPACE, find_template
from fodbids.simulation.brain import simulate_brain
from fodbids.simulation.phantom import crossing_phantom


@pytest.fixture(autouse=True)
def _drop_log_handler():
    """The command's handler would outlive the stream that pytest gave it."""
    yield
    logging.getLogger("fodbids").handlers.clear()


@pytest.fixture(scope="session")
def phantom():
    """A rough phantom: 32 directions at b=1000. Do not change its arrays."""
    return crossing_phantom(rough=True)


@pytest.fixture(scope="session")
def small():
    return crossing_phantom(size=14, rough=True)


@pytest.fixture(scope="session")
def make_brain():
    """`make_brain(seed=1, ...)` is `simulate_brain` with the offline template and all bundles."""
    return partial(simulate_brain, find_template(OFFLINE_SPACE).load(), read_definitions())


@pytest.fixture(scope="session")
def brain(make_brain):
    """A simulated brain with 3 mm voxels and 32 directions. Do not change its arrays."""
    return make_brain()


@pytest.fixture(scope="session")
def write_bids():
    """`write_bids(root, {"sub-01_ses-1": scan, ...})` writes a raw dataset and returns `root`."""

    def write(root, scans):
        describe_dataset(root, "phantom")
        for source, scan in scans.items():
            write_scan(root, source, scan)
        return root

    return write


@pytest.fixture
def bids_dir(tmp_path, write_bids, phantom):
    """A dataset of its own for each test, holding `phantom` as sub-01."""
    return write_bids(tmp_path / "bids", {"sub-01": phantom.scan})
