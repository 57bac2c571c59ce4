import pytest

from tests.transforms.cases import make_case


@pytest.fixture
def case(tmp_path, monkeypatch):
    """A 3D registration in the working folder."""
    monkeypatch.chdir(tmp_path)
    return make_case(tmp_path)


@pytest.fixture(params=[2, 3], ids=["2d", "3d"])
def ndim(request):
    return request.param
