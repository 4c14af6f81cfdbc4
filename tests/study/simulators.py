"""Objectives for worker processes. They meet the tests through files in the folder that they are given."""

import os
import sys
import time
from pathlib import Path

SPEC = {
    "method": "space_filling",
    "inputs": {"x": {"range": [0, 1]}},
    "outcomes": {"y": {"goal": "maximize"}},
}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


def double(setting):
    print("chatter")
    return {"y": 2 * setting["x"]}


def meet(folder, count, setting):
    """Ends only once `count` processes have started a run, and tells which heavy modules they loaded."""
    Path(folder, f"{os.getpid()}.pid").touch()
    wait_until(lambda: len(list(Path(folder).glob("*.pid"))) >= count)
    return {"y": len({"torch", "pandas"} & set(sys.modules))}


def hang_on_run_3(folder, setting):
    """The first attempt at run 3 leaves its process number, and never ends."""
    marker = Path(folder, "hanging")
    if setting.run == 3 and not marker.exists():
        Path(folder, "pid").write_text(str(os.getpid()))
        Path(folder, "pid").rename(marker)
        time.sleep(600)
    return double(setting)


def hang_here(setting):
    return hang_on_run_3(".", setting)


def crash_on_run_2(setting):
    return os._exit(7) if setting.run == 2 else double(setting)
