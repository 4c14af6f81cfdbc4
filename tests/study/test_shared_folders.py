"""Tables that several people write, and outputs on a disk that fills up."""

import os
import signal
import struct
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest
from click.testing import CliRunner

from robustbo_torch import Study, StudyError
from robustbo_torch.cli import main
from robustbo_torch.study.storage import write_file
from tests.study.simulators import SPEC, double

resource = pytest.importorskip("resource")
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other users")

FIRST, SECOND, OUTSIDER, TEAM = 51001, 51002, 51003, 52000
ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"


@pytest.fixture
def table():
    """FIRST's table, in a folder that all can reach, as pytest's own are not."""
    with tempfile.TemporaryDirectory() as folder:
        # Other users may be unable to read the installation, so what they need is imported now.
        Study(SPEC, Path(folder, "other.csv")).run(double, 1, progress=False)
        os.chmod(folder, 0o777)
        path = Path(folder, "runs.csv")
        path.write_text("x,y\n0.5,1\n")
        os.chown(path, FIRST, TEAM)
        yield path


def outcome_as(user, groups, action):
    """The error that another user gets from the action, or "done"."""
    source, sink = os.pipe()
    if not (child := os.fork()):
        try:
            os.setgroups(groups)
            os.setgid(user)
            os.setuid(user)
            os.umask(0o077)
            action()
            os.write(sink, b"done")
        except Exception as error:
            os.write(sink, str(error).encode())
        finally:
            os._exit(0)
    os.close(sink)
    os.waitpid(child, 0)
    with open(source) as pipe:
        return pipe.read()


def tell_as(user, groups, path):
    return outcome_as(user, groups, lambda: Study(SPEC, path).tell({"x": 0.25}, {"y": user}))


def admit(path, user, name=ACCESS):
    """Let the owner and one other user read and write, and nobody else."""
    entries = [(0x01, 6, -1), (0x02, 6, user), (0x04, 0, -1), (0x10, 6, -1), (0x20, 0, -1)]
    try:
        os.setxattr(path, name, b"\2\0\0\0" + b"".join(struct.pack("<HHi", *entry) for entry in entries))
    except (OSError, AttributeError):
        pytest.skip("there are no access control lists here")


@as_root
def test_a_group_takes_turns_at_a_table_that_others_cannot_write(table):
    table.chmod(0o664)
    assert [tell_as(user, [TEAM], table) for user in (FIRST, SECOND, FIRST)] == ["done"] * 3
    assert "read-only" in tell_as(OUTSIDER, [], table)
    assert Study(SPEC, table).runs.y.tolist() == [1, FIRST, SECOND, FIRST]


@as_root
def test_a_colleague_continues_a_closed_loop(table):
    table.chmod(0o660)
    for user, budget in ((FIRST, 2), (SECOND, 3)):
        loop = partial(Study(SPEC, table).run, double, budget, progress=False)
        assert outcome_as(user, [TEAM], loop) == "done"
    assert Study(SPEC, table).runs.y.count() == 3


@as_root
def test_a_lock_file_that_bars_a_colleague_is_named(table):
    table.chmod(0o664)
    table.with_name(".runs.csv.lock").touch(0o644)
    assert ".runs.csv.lock beside it is somebody else's" in tell_as(SECOND, [TEAM], table)


@as_root
def test_an_access_control_list_admits_the_same_people_after_each_has_written(table):
    admit(table, SECOND)
    assert [tell_as(user, [], table) for user in (SECOND, FIRST, SECOND, FIRST)] == ["done"] * 4
    assert "Permission denied" in outcome_as(OUTSIDER, [TEAM, FIRST], table.read_bytes)


def test_a_write_keeps_attributes_and_does_not_take_on_the_folders_list(tmp_path):
    (path := tmp_path / "runs.csv").write_text("x,y\n0.5,1\n")
    admit(tmp_path, OUTSIDER, DEFAULT)
    os.setxattr(path, "user.project", b"seals")
    Study(SPEC, path).tell({"x": 0.25}, {"y": 2})
    assert os.getxattr(path, "user.project") == b"seals" and ACCESS not in os.listxattr(path)


@contextmanager
def room_for(size):
    """No file can grow past this size, as on a full disk."""
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_an_output_that_does_not_fit_leaves_the_old_one_and_no_litter(tmp_path):
    command = ["schema", "-o", str(path := tmp_path / "schema.json")]
    assert CliRunner().invoke(main, command).exit_code == 0
    before = path.read_bytes()
    with room_for(len(before) // 2):
        result = CliRunner().invoke(main, command)
    assert result.exit_code == 2 and "is unchanged" in result.stderr
    assert path.read_bytes() == before and os.listdir(tmp_path) == [path.name]


def test_an_example_that_does_not_fit_can_be_written_once_there_is_room(tmp_path):
    assert CliRunner().invoke(main, ["example", str(tmp_path / "whole")]).exit_code == 0
    largest = max(file.stat().st_size for file in (tmp_path / "whole").iterdir())
    command = ["example", str(tmp_path / "cut")]
    with room_for(largest - 1):
        result = CliRunner().invoke(main, command)
    assert result.exit_code == 2 and not os.listdir(tmp_path / "cut")
    assert CliRunner().invoke(main, command).exit_code == 0


def test_an_output_goes_through_a_pipe_and_not_over_a_folder(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_file(pipe, b"x,y\n")
        assert reader.read() == b"x,y\n" and pipe.is_fifo()
    with pytest.raises(StudyError, match="Is a directory"):
        write_file(tmp_path, b"x,y\n")
