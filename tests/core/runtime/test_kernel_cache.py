"""The cache of compiled kernels never serves old code, and survives what happens to its files."""

import os
import threading
import time
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import numba
import pytest

import nfold_apps
from nfold_apps.core.runtime import fingerprints, jit_cache
from nfold_apps.core.runtime.compile_pool import NotCompiled
from nfold_apps.core.runtime.jit import Kernel, compiling, kernel

# Three made-up files of the package: a kernel, the kernel that it calls, and constants.
SOURCES = {
    "constants": "FACTOR, OFFSET, UNUSED = 2, 100, 0",
    "callee": "FACTOR = constants.FACTOR\n@kernel\ndef scaled(x): return FACTOR * x + 1",
    "caller": "scaled = callee.scaled\n@kernel\ndef run(x): return scaled(x) + constants.OFFSET",
}


def imported(old="", new=""):
    """The calling kernel, as a new process would see it after an edit."""
    modules = {}
    for name, text in SOURCES.items():
        module = ModuleType(f"nfold_apps.{name}")
        vars(module).update(modules, kernel=kernel)
        exec(text.replace(old, new), vars(module))
        modules[name] = module
    return modules["caller"].run


def compiled(run, *arguments):
    with compiling():
        return run.dispatcher(*arguments)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(jit_cache, "folders", lambda: jit_cache.Folders([tmp_path], tmp_path))
    return tmp_path


@pytest.mark.parametrize(
    ("old", "new", "result"),
    [("= 2,", "= 3,", 131), ("100", "200", 221), ("+ 1", "+ 5", 125), ("+ 1", "- 1", 119)],
)
def test_an_edit_in_another_file_is_seen(old, new, result):
    assert compiled(imported(), 10) == 121
    assert compiled(imported(old, new), 10) == result


def test_an_unrelated_edit_costs_no_compiling():
    compiled(imported(), 10)
    assert imported("100, 0", "100, 7  # A remark.").dispatcher(10) == 121
    assert imported("@kernel", "\n\n@kernel").dispatcher(10) == 121


def test_the_fields_of_an_argument_count():
    kinds = [numba.typeof(namedtuple("Pair", fields)(1, 2)) for fields in ("a b", "b a")]
    assert fingerprints.of_argument(kinds[0]) != fingerprints.of_argument(kinds[1])


def test_a_file_that_extends_numba_counts_for_all_kernels(folder, monkeypatch):
    def after_writing(name, text):
        (folder / name).write_text(text)
        return fingerprints.of_compiler.__wrapped__()

    monkeypatch.setattr(nfold_apps, "__path__", [str(folder)])
    first = after_writing("vectors.py", "from numba import types")
    assert after_writing("report.py", "# It has no need to import numba.") == first
    assert after_writing("vectors.py", "from numba import types\nWIDTH = 4") != first


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-9], lambda data: data[:999] + b"?!" + data[1001:]],
)
def test_a_damaged_file_is_replaced(folder, damage):
    compiled(imported(), 10)
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(NotCompiled):
        imported().dispatcher(10)
    assert compiled(imported(), 10) == imported().dispatcher(10) == 121


def test_a_folder_that_cannot_be_written_is_still_read(folder, monkeypatch):
    compiled(imported(), 10)
    touch = type(folder).touch

    def refusing(path):
        if path.parent == folder:
            raise PermissionError
        touch(path)

    # Root may write anywhere, so the refusal is simulated.
    monkeypatch.undo()
    monkeypatch.setattr(type(folder), "touch", refusing)
    monkeypatch.setattr(jit_cache, "_candidates", lambda: [folder, folder / "user"])
    monkeypatch.setattr(jit_cache, "folders", jit_cache.folders.__wrapped__)
    assert imported().dispatcher(10) == 121
    assert compiled(imported(), 0.5) == 102
    assert len(list(folder.glob("*.nbc"))) == len(list(folder.glob("user/*.nbc"))) == 1


def test_the_oldest_files_make_room(folder, monkeypatch):
    monkeypatch.setattr(jit_cache, "_MOST_FILES", 3)
    for second, name in enumerate("dbeac"):
        jit_cache.write(name, name.encode())
        os.utime(folder / name, (1e9 + second, 1e9 + second))
    assert [jit_cache.read(name) for name in "dbeac"] == [None, None, b"e", b"a", b"c"]


def test_threads_share_one_dispatcher(monkeypatch):
    run, barrier, bind = imported(), threading.Barrier(4), Kernel._bound

    def slowly(*arguments):
        time.sleep(0.05)
        return bind(*arguments)

    def dispatcher(_):
        barrier.wait()
        return run.dispatcher

    monkeypatch.setattr(Kernel, "_bound", slowly)
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(dispatcher, range(4)))) == 1
