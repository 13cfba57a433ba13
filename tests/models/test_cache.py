"""The cache repairs itself, keeps to its limit, and deletes nothing of anyone else's."""

import errno
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from jax._src import compilation_cache as jaxs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from mrblat.models.support.programs import cache_folder
from mrblat.models.support.programs.compilation_cache import keep_compilations

pytestmark = [pytest.mark.quick, pytest.mark.both_pythons]
OTHER_VERSION, JAXS_NAME = "ab" * 16, f"jit_step-{'c' * 64}-cache"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """The default folder, as a command sets it up, with every compilation kept."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    names = ("compilation_cache_dir", "persistent_cache_min_compile_time_secs", "compilation_cache_max_size")
    before = {name: jax.config.values[f"jax_{name}"] for name in names}
    jax.config.update("jax_compilation_cache_dir", None)
    keep_compilations()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    reset_cache()
    yield tmp_path / "mrblat"
    for name, value in before.items():
        jax.config.update(f"jax_{name}", value)
    reset_cache()


def jitted_anew():
    assert jax.jit(lambda own: 3 * own + 1)(np.arange(3)).tolist() == [1, 4, 7]


def files(folder):
    return {path for path in folder.rglob("*") if path.is_file()}


def entry(folder, number, kind="executable"):
    return folder / f"step-{number:032x}.{kind}"


def plant(path, days=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        path.write_bytes(bytes(2000))
    os.utime(path, (time.time() - days * 86400,) * 2)
    return path


def test_a_damaged_entry_of_jaxs_is_replaced_in_silence_and_then_used(cache):
    jitted_anew()
    (path,) = files(cache)
    sound = path.read_bytes()
    for content in (sound[:500], b"", bytes(len(sound)), sound[:-9] + bytes([sound[-9] ^ 4]) + sound[-8:]):
        path.write_bytes(content)
        jitted_anew()
        assert path.read_bytes() != content
        written = plant(path, days=1).stat()
        jitted_anew()
        assert path.stat().st_ino == written.st_ino and path.stat().st_mtime > written.st_mtime


def test_a_full_disk_leaves_no_part_of_an_entry(cache, monkeypatch):
    def cut_off(path, content):
        with path.open("wb") as file:
            file.write(content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", cut_off)
    jitted_anew()
    assert not files(cache)


def test_a_read_only_cache_is_read(cache, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    cache_folder.write(path := entry(cache_folder.own_folder(cache), 1), b"kept")
    for name in ("utime", "replace", "mkdir", "unlink"):
        monkeypatch.setattr(os, name, refuse)
    assert cache_folder.read(path) == b"kept"


def test_a_jax_that_takes_no_other_store_is_left_as_it_is(cache, monkeypatch):
    monkeypatch.delattr(jaxs, "get_file_cache")
    keep_compilations()
    assert not hasattr(jaxs, "get_file_cache")


def test_the_least_recently_used_entries_make_room(cache):
    jax.config.update("jax_compilation_cache_max_size", 10_000)
    own = cache_folder.own_folder(cache)
    for number in range(12):
        cache_folder.write(entry(own, number), bytes(2000))
        plant(entry(own, number), days=12 - number)
        assert cache_folder.read(entry(own, 0)) == bytes(2000)
        assert sum(path.stat().st_size for path in files(cache)) <= 10_000
    assert files(cache) == {entry(own, number) for number in (0, 9, 10, 11)}


def test_what_other_versions_left_goes_once_they_are_out_of_use(cache):
    own, programs = cache_folder.own_folder(cache), cache / "programs"
    left = [entry(programs / OTHER_VERSION, 1), entry(programs, 2, "label"), cache / JAXS_NAME]
    left.append(own / f".{'d' * 32}.partial.jax")
    ours = plant(entry(own, 3), days=400)
    for days, expected in ((2, {ours, *left}), (4, {ours})):
        for path in left:
            plant(path, days)
        cache_folder.tidy(own)
        assert files(cache) == expected
    assert list(programs.iterdir()) == [own]


def test_two_versions_in_turn_share_an_entry(cache):
    paths = [entry(folder, 1) for folder in (cache / "programs" / OTHER_VERSION, cache_folder.own_folder(cache))]
    cache_folder.write(paths[0], b"same maths")
    for path in (paths[1], paths[0], paths[1]):
        assert (cache_folder.read(path), files(cache)) == (b"same maths", {path})


def test_nothing_else_in_a_folder_of_the_users_is_deleted(cache, tmp_path):
    jax.config.update("jax_compilation_cache_max_size", 0)
    names = [JAXS_NAME, "notes.txt", "programs/fit.py", "programs/a.label", f"programs/{OTHER_VERSION}/notes"]
    theirs = {plant(tmp_path / name, days=400) for name in names}
    theirs.add(plant(entry(tmp_path / "elsewhere", 1), days=400))
    (tmp_path / "programs" / ("e" * 32)).symlink_to(tmp_path / "elsewhere")
    plant(entry(tmp_path / "programs" / OTHER_VERSION, 2))
    cache_folder.own_folder(tmp_path)
    assert files(tmp_path) == theirs


def test_a_reader_beside_writers_gets_a_whole_entry(cache):
    path, contents = entry(cache_folder.own_folder(cache), 1), [bytes([own]) * 200_000 for own in range(4)]

    def write_and_read(content):
        cache_folder.write(path, content)
        cache_folder.tidy(path.parent)
        return cache_folder.read(path)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, 10 * contents)) <= set(contents)
    assert files(cache) == {path}
