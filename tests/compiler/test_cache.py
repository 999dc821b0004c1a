"""The disk cache stays within its limit, and removes nothing but its own entries."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tdmc._compiler.back import cache
from tdmc._errors import InputError

CODE = bytes(968)  # 1,000 bytes with its checksum


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TDMC_CACHE", str(tmp_path))
    monkeypatch.setenv("TDMC_CACHE_MB", "0.1")
    return tmp_path


def size(folder):
    return sum((folder / name).stat().st_size for name in os.listdir(folder))


def test_the_limit_holds_and_what_is_in_use_stays(folder, monkeypatch):
    listings = []
    scandir = os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: listings.append(path) or scandir(path))
    for number in range(300):
        cache.save(cache.name(number), CODE)
        assert cache.load(cache.name(0)) == CODE
        assert size(folder) <= 100_000
    assert size(folder) >= 90_000
    assert cache.load(cache.name(1)) is None
    assert cache.load(cache.name(299)) == CODE
    assert len(listings) <= 30


def test_only_our_own_files_are_removed_or_counted(folder):
    theirs = [folder / "notes.txt", folder / cache.name("like ours")]
    for file in theirs:
        file.write_bytes(bytes(200_000))
    key = cache.name("of release 0.2.0")
    old = folder / key
    old.write_bytes(cache._checksum(key, bytes(200_000)) + bytes(200_000))
    os.utime(old, (0, 0))
    cache.save(cache.name(0), CODE)
    assert set(folder.iterdir()) == {*theirs, folder / (cache.name(0) + cache.SUFFIX)}


def test_writers_that_trim_at_once_never_see_a_wrong_entry(folder, monkeypatch):
    monkeypatch.setenv("TDMC_CACHE_MB", "0.01")

    def use(number):
        content = bytes([number % 30]) * 968
        cache.save(cache.name(number % 30), content)
        return cache.load(cache.name(number % 30)) in (content, None)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(use, range(400)))
    assert size(folder) <= 14_000


@pytest.mark.parametrize(("limit", "kept"), [("0", 0), ("inf", 3000), ("", 3000)])
def test_no_cache_and_no_limit(limit, kept, folder, monkeypatch):
    monkeypatch.setenv("TDMC_CACHE_MB", limit)
    for number in range(3):
        cache.save(cache.name(number), CODE)
    assert size(folder) == kept


@pytest.mark.parametrize("limit", ["1GB", "-1", "nan"])
def test_a_limit_that_is_no_size_is_refused(limit, folder, monkeypatch):
    monkeypatch.setenv("TDMC_CACHE_MB", limit)
    with pytest.raises(InputError, match="TDMC_CACHE_MB"):
        cache.save(cache.name(0), CODE)
