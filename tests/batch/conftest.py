import pytest

from tests.batch.studies import save_scans


@pytest.fixture
def study(tmp_path):
    save_scans(tmp_path)
    return tmp_path
