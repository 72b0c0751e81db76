import shutil

import pytest


@pytest.fixture
def in_copy(release, tmp_path, monkeypatch):
    """Works in a copy of the release's files, by the relative names that made them."""
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "release"))
