"""Writers of one file never damage it, and a second job is told of the first."""

import errno
import fcntl
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jobs
import numpy as np
import pytest
from jobs import bits

import tdmc
from tdmc._cli.main import main
from tdmc._run.checkpoint import Checkpoint
from tdmc._run.progress import Progress
from tdmc._storage import Contents, Variable, lock, netcdf
from tdmc._storage.lock import Lock

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE", 0.05)
    return tmp_path / "run.nc"


def forked(action):
    """Start `action` in a child. The function returned gives its value, or its error as text."""
    answer, reply = os.pipe()
    if not (child := os.fork()):
        try:
            os.write(reply, pickle.dumps(action()))
        except BaseException as error:
            os.write(reply, pickle.dumps(f"{type(error).__name__}: {error}"))
        finally:
            os._exit(0)
    os.close(reply)

    def outcome():
        with open(answer, "rb") as pipe:
            sent = pipe.read()
        os.waitpid(child, 0)
        return pickle.loads(sent) if sent else "killed"

    return outcome


def elsewhere(action):
    return forked(action)()


def this_process():
    return f"process {os.getpid()} on {socket.gethostname()}, since 2"


def online(**options):
    model = tdmc.SDE(lambda x: -x, 1, dt=1)
    return tdmc.Filter(model, 0.0, observe=tdmc.Gaussian(1), rng=0, workers=1, **options)


def filled(number):
    return Contents({}, {"x": Variable(("x_0",), np.full(50_000 * number, number))})


def without_locks(monkeypatch):
    def refuse(*args):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "lockf", refuse)


def during_a_job(path, action, monkeypatch):
    """What `action` gives in the middle of a job, which must end as if nothing had happened."""
    advance = Progress.advance
    outcomes = []

    def advance_and_act(*args):
        advance(*args)
        if not outcomes:
            outcomes.append(None)
            outcomes.append(action())

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "advance", advance_and_act)
        found = jobs.families(checkpoint=path, workers=1)
    assert bits(found) == bits(jobs.families()) == bits(tdmc.load(path))
    return outcomes[1]


def test_two_processes_save_and_restore_one_filter(path, monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE", 60)
    first = online(walkers=20_000)
    first.update(1, 0.0)
    first.save(path)

    def save_and_restore():
        for _ in range(8):
            first.save(path)
            assert online(walkers=20_000, checkpoint=path).mean == first.mean

    other = forked(save_and_restore)
    save_and_restore()
    assert other() is None


@pytest.mark.parametrize("writers", ["threads", "processes", "processes without locks"])
def test_every_save_succeeds_and_every_read_is_whole(writers, path, monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE", 60)
    if writers == "processes without locks":
        without_locks(monkeypatch)

    def write_and_read(number):
        for _ in range(15):
            netcdf.write(path, filled(number))
            found = netcdf.read(path).variables["x"].values
            assert len(found) == 50_000 * found[-1]

    if writers == "threads":
        with ThreadPoolExecutor(3) as pool:
            outcomes = list(pool.map(write_and_read, [1, 2, 3]))
    else:
        children = [forked(lambda number=number: write_and_read(number)) for number in (1, 2, 3)]
        outcomes = [child() for child in children]
    assert outcomes == [None] * 3
    assert list(path.parent.iterdir()) == [path]


def test_the_lock_admits_one_process_at_a_time(path, monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE", 60)
    monkeypatch.setattr(lock, "POLL", 0)
    path.write_text("0")

    def count():
        for _ in range(300):
            with Lock(path):
                path.write_text(str(int(path.read_text()) + 1))

    children = [forked(count) for _ in range(3)]
    assert [child() for child in children] == [None] * 3
    assert path.read_text() == "900"


def test_a_second_job_is_told_of_the_first_and_readers_are_not(path, monkeypatch):
    link = path.with_name("link.nc")
    link.symlink_to(path)
    result = jobs.families()

    def intrude():
        with pytest.raises(tdmc.FileError, match=f"another job of this {this_process()}"):
            jobs.families(checkpoint=link)
        assert main(["show", str(path)]) == 0
        return [
            elsewhere(lambda: jobs.families(checkpoint=path, workers=1)),
            elsewhere(lambda: result.save(link)),
            elsewhere(lambda: main(["show", str(path)])),
        ]

    job, save, shown = during_a_job(path, intrude, monkeypatch)
    assert job.startswith(f"FileError: {path} is in use by {this_process()}")
    assert save.startswith(f"FileError: {link} is in use by {this_process()}")
    assert shown == 0
    assert elsewhere(lambda: result.save(link)) is None
    assert link.is_symlink()
    assert not list(path.parent.glob(".*"))


def test_a_job_does_not_save_over_work_that_it_has_not_read(path):
    late = Checkpoint(path, dict)
    expected = bits(jobs.families(checkpoint=path))
    with pytest.raises(tdmc.FileError, match="since this one read it"):
        late.start()
    assert bits(jobs.families(checkpoint=path)) == expected


def test_a_job_that_cannot_start_holds_nothing(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda *args: os.stat(path / "nothing"))
        with pytest.raises(tdmc.FileError, match="Cannot write") as kept:
            jobs.families(checkpoint=path)
    assert kept.traceback
    assert not list(path.parent.iterdir())


def test_a_filter_holds_its_file_from_its_first_update_until_it_is_deleted(path):
    first = online(checkpoint=path)
    first.update(1, 0.0)
    assert elsewhere(lambda: online(checkpoint=path).forecast(1).mean) == first.forecast(1).mean
    assert this_process() in elsewhere(lambda: online(checkpoint=path).update(2, 0.0))
    assert this_process() in elsewhere(lambda: first.update(2, 0.0))  # noqa: F821
    late = online(checkpoint=path)
    del first
    assert elsewhere(lambda: online(checkpoint=path).update(2, 0.0).time) == 2
    with pytest.raises(tdmc.FileError, match="since this one read it"):
        late.update(2, 1.0)
    assert late.time == 1


def test_filters_of_one_process_share_a_file(path):
    first = online(checkpoint=path)
    second = online(checkpoint=path)
    expected = first.update(1, 0.5).mean
    assert second.update(1, 0.5).mean == expected
    del first
    assert this_process() in elsewhere(lambda: second.save(path))
    path.unlink()
    assert bits(jobs.families(checkpoint=path)) == bits(tdmc.load(path))


def test_a_copy_of_a_reservation_goes_on_in_a_later_process(path):
    def begin():
        first = online(checkpoint=path)
        first.update(1, 0.0)
        return first._reservation

    elsewhere(begin).take()
    assert not list(path.parent.glob(".*"))


def test_a_killed_job_leaves_no_lock_though_its_workers_live_on(path):
    script = f"""if True:
        import os, sys
        from tdmc._storage.lock import Lock
        with Lock({str(path)!r}, exclusive=True):
            if os.fork():
                print("holding", flush=True)
            print(sys.stdin.read(), end="")
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as job:
        assert job.stdout.readline() == "holding\n"
        with pytest.raises(tdmc.FileError, match=f"process {job.pid} on"):
            jobs.families(checkpoint=path)
        job.kill()
        job.wait()
        with Lock(path):
            job.stdin.write("the worker lives")
            job.stdin.close()
            assert job.stdout.read() == "the worker lives"
            assert this_process() in elsewhere(Lock(path).acquire)


def crash_while_saving(path):
    os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL)
    netcdf.write(path, filled(1))


@pytest.mark.parametrize("name", ["run[1].nc", "x" * 250])
@pytest.mark.parametrize("locks", [True, False])
def test_crashes_leave_no_growing_litter(name, locks, path, monkeypatch):
    path = path.with_name(name)
    if not locks:
        without_locks(monkeypatch)
    for _ in range(3):
        assert elsewhere(lambda: crash_while_saving(path)) == "killed"
        (draft,) = path.parent.glob(".*.part")
        if not locks:
            os.utime(draft, (0, 0))
    netcdf.write(path, filled(1))
    assert list(path.parent.iterdir()) == [path]


def unprivileged(action):
    if os.geteuid() == 0:
        os.seteuid(65534)
    return action()


@pytest.fixture
def public_folder():
    folder = Path(tempfile.mkdtemp())
    yield folder
    folder.chmod(0o700)
    shutil.rmtree(folder)


def test_a_read_only_folder_with_leftovers_gives_the_result(public_folder):
    path = public_folder / "run.nc"
    jobs.families(checkpoint=path)
    expected = bits(jobs.families(checkpoint=path))
    elsewhere(lambda: crash_while_saving(path))
    (public_folder / ".run.nc.part").write_text("as release 0.2.0 left it")
    for file in public_folder.iterdir():
        file.chmod(0o444)
    public_folder.chmod(0o555)

    def resume():
        with pytest.warns(UserWarning, match="Permission denied"):
            return bits(jobs.families(checkpoint=path, workers=1))

    assert elsewhere(lambda: unprivileged(resume)) == expected


def test_another_users_lock_is_respected(public_folder, monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE", 0)
    public_folder.chmod(0o777)
    path = public_folder / "run.nc"
    with Lock(path):
        (public_folder / ".run.nc.lock").chmod(0o444)
        assert this_process() in elsewhere(lambda: unprivileged(Lock(path).acquire))


def test_the_windows_calls_with_a_stand_in_for_msvcrt(path, monkeypatch):
    def locking(descriptor, mode, count):
        fcntl.lockf(descriptor, mode, count, 0, os.SEEK_CUR)

    msvcrt = types.SimpleNamespace(locking=locking, LK_NBLCK=fcntl.LOCK_EX | fcntl.LOCK_NB)
    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt)
    monkeypatch.setattr(lock, "sys", types.SimpleNamespace(platform="win32"))
    with Lock(path):
        assert this_process() in elsewhere(Lock(path).acquire)
    assert not list(path.parent.iterdir())
