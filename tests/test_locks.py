"""Locking a folder on a file system that has no locks, as on some clusters."""

import errno
import os
from pathlib import Path

import pytest

from ambibench import AmbibenchError
from ambibench.files import locked

fcntl = pytest.importorskip("fcntl")


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_without_flock_a_second_run_is_refused_and_told_of_the_locks_file(monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    folder = Path("data")
    with (
        locked(folder),
        pytest.raises(AmbibenchError, match=r"no file locks.*remove data/\.in-use"),
        locked(folder, wait=0),
    ):
        pass
    assert not list(folder.iterdir())


def test_only_our_own_partial_files_are_cleared():
    ours, theirs = Path(".0123456789ab.partial.h5"), Path(".thesis.partial.tex")
    theirs.touch()
    with locked(Path()):
        ours.touch()
    assert (ours.exists(), theirs.exists()) == (False, True)
