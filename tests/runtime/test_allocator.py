import os

import pytest

from panelpipe.runtime import allocator


@pytest.fixture
def settings(monkeypatch):
    made = {}
    monkeypatch.setattr(allocator, "c_function", lambda name: made.__setitem__)
    monkeypatch.setattr(os, "environ", {})
    return made


def test_memory_is_kept_only_while_work_runs(settings):
    with pytest.raises(ZeroDivisionError), allocator.reusing_memory():
        assert settings[allocator.TOP_PAD] == allocator.KEPT_BYTES
        raise ZeroDivisionError
    assert settings[allocator.TOP_PAD] == allocator.USUAL_PAD


def test_a_users_own_settings_stand(settings):
    os.environ["MALLOC_TRIM_THRESHOLD_"] = "0"
    with allocator.reusing_memory():
        assert not settings
