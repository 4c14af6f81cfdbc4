"""A small study to try: its spec, and runs from its simulator."""

import random
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path

from robustbo_torch.study.errors import StudyError, printable
from robustbo_torch.study.example.simulator import evaluate
from robustbo_torch.study.spec.schema import schema_text
from robustbo_torch.study.storage import unwritable, write_file

_RUNS = 51


def _table() -> str:
    chance, lines = random.Random(0), ["temperature (C),time (min),primer,strength (MPa),bow (mm)"]
    for run in range(_RUNS):
        # A lattice: each input takes all of its 51 values once.
        temperature, time = 100 + 2 * (run * 32 % _RUNS), 5 + (run * 47 % _RUNS) / 2
        setting = {"temperature": temperature, "time": time, "primer": ("none", "silane")[run % 2]}
        lines.append(",".join(map(str, (setting | evaluate(setting, chance)).values())))
    return "\n".join(lines) + "\n"


def write_example(folder: Path) -> list[str]:
    """Gives the names of the files. If any of them exists, or cannot be written, none is."""
    contents = {name: (files(__name__) / name).read_text("utf-8") for name in ("study.toml", "simulator.py")}
    contents |= {"runs.csv": _table(), "spec.schema.json": schema_text()}
    try:
        for name in contents:
            if (folder / name).exists() or (folder / name).is_symlink():
                raise StudyError(f"{printable(folder / name)}: exists already. Choose another folder.")
        if folder.exists() and not folder.is_dir():
            raise StudyError(f"{printable(folder)}: is a file. Name a folder, which need not exist yet.")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(folder, error) from None
    # Half an example would be in the way of the next attempt.
    with ExitStack() as undo:
        for name, text in contents.items():
            write_file(folder / name, text.encode())
            undo.callback((folder / name).unlink)
        undo.pop_all()
    return list(contents)
