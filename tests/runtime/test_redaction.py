import pickle

import pytest

from panelpipe.errors import InputError, Unreachable, redact
from panelpipe.io.options import check_options
from panelpipe.runtime import files


@pytest.mark.parametrize(
    ("location", "shown"),
    [
        ("https://me:p@ss@host/a.csv?sig=x/y@z#part", "https://host/a.csv"),
        ("https://me:pa/s?s@host:8080/a.csv?token", "https://host:8080/a.csv"),
        ("https://host:8080/me@work/a.csv", "https://host:8080/me@work/a.csv"),
        ("https://host?key=a@b", "https://host"),
        ("https://host:8080?key=a@b", "https://host:8080"),
        ("simplecache::https://token@host/a.csv?x", "simplecache::https://host/a.csv"),
        ("az://box/a.parquet?sv=1&sig=x", "az://box/a.parquet"),
        ("s3://box/part-?/year=2001/a?.csv", "s3://box/part-?/year=2001/a?.csv"),
        ("/data/me@work/what?x=1.csv", "/data/me@work/what?x=1.csv"),
    ],
)
def test_a_location_is_shown_without_its_secrets(location, shown):
    assert redact(location) == redact(files.with_options(location, {"key": "secret"})) == shown
    error = pickle.loads(pickle.dumps(Unreachable(f"Cannot read '{location}': {location}. Try again.")))
    assert str(error) == f"Cannot read '{shown}': {shown}. Try again."


def test_options_under_a_url_hold_for_what_is_below_it():
    given = {"key": "a", "s3://open": {"anon": True}, "s3://open/ours": {"anon": False}}
    found = [files.options_of(files.with_options(f"s3://{path}", given)) for path in ("open/a", "open/ours", "opens/a")]
    assert found == [{"key": "a", "anon": True}, {"key": "a", "anon": False}, {"key": "a"}]


@pytest.mark.parametrize("given", ["secret", '["secret"]', {"key": {"secret"}}, {"s3://box": "secret"}, {"secret"}])
def test_bad_options_are_refused_unquoted(given):
    with pytest.raises(InputError, match="takes a mapping") as failure:
        check_options({"storage_options": given})
    assert "secret" not in str(failure.value)
