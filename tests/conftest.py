import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Finds a file of the reference data beside the checkout, and skips the test where there is none."""

    def find(relative):
        path = SHARED / relative
        if path.exists():
            return path
        if os.environ.get("CI") and SHARED.is_dir():
            pytest.fail(f"the reference data lack {relative}")
        pytest.skip(f"needs the reference file {relative}, which is not distributed with the project")

    return find
