"""From a TOML file or a dict to a spec, with each mistake in the spec's own terms."""

import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from robustbo_torch.study.decoding import encoding_of
from robustbo_torch.study.errors import StudyError, did_you_mean, printable, quoted
from robustbo_torch.study.spec.as_typed import as_meant, parse_toml
from robustbo_torch.study.spec.checks import Spec
from robustbo_torch.study.spec.goals import GOALS
from robustbo_torch.study.spec.statement import FORMAT
from robustbo_torch.study.storage import read_bytes
from robustbo_torch.study.text import joined

MAX_BYTES = 1_000_000


def load_spec(source: str | PathLike[str] | Mapping[str, Any] | Spec) -> Spec:
    """The spec in a TOML file or a dict. The paths of other tables are taken from the file's directory."""
    if isinstance(source, Spec):
        return source
    if isinstance(source, Mapping):
        where, folder, data = "spec", Path(), dict(source)
    elif isinstance(source, str | PathLike):
        where, folder, data = printable(source), Path(source).parent, _read_toml(Path(source))
    else:
        raise StudyError(f"spec is a {type(source).__name__}. Pass the path of a TOML file, or a dict.")

    try:
        data = as_meant(Spec, data)
    except StudyError as error:
        raise StudyError(f"{where}: {printable(error)}") from None
    # First, since a newer format's keys would otherwise be reported as typing mistakes.
    if isinstance(data.get("format"), int) and data["format"] > FORMAT:
        raise StudyError(
            f"{where}: format is {data['format']}, and this version reads only format {FORMAT}. "
            "Upgrade robustbo_torch."
        )
    for key in ("pool", "deviations"):
        if isinstance(data.get(key), str | PathLike):
            data[key] = (folder / data[key]).absolute()
    try:
        return Spec.model_validate(data)
    except ValidationError as error:
        raise StudyError("\n".join(f"{where}: {explain(e)}" for e in error.errors()[:10])) from None


def _read_toml(path: Path) -> dict[str, Any]:
    where = printable(path)
    content = read_bytes(path, MAX_BYTES)
    if content is None:
        raise StudyError(
            f"{where}: there is no such file. Check the path, or draft a spec with robustbo init."
        )
    try:
        text = content.decode(encoding_of(content, "utf-8")).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise StudyError(f"{where}, line {line}: the text is not UTF-8. Save the spec as UTF-8.") from None
    text = re.sub(r"\r\n?", "\n", text)
    try:
        return parse_toml(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line_text = f" The line reads {quoted(text.split(chr(10))[int(place[1]) - 1])}." if place else ""
        raise StudyError(
            f"{where}: this is not valid TOML: {printable(error)}.{line_text} Correct it: text and names "
            "with spaces go in straight quotes, and decimals take a point."
        ) from None


_REMEDIES = {
    "bool_type": "Write true or false, without quotes.",
    "dict_type": "Write it as sections with names, such as [{key}.name].",
    "model_type": "Write it as a section, [{key}], with its keys below.",
    "path_type": "Write the path of a table, in quotes.",
    "string_type": "Names must be text.",
}


def explain(error: Any) -> str:
    """One of pydantic's errors, in the spec's own terms."""
    key = printable(".".join(map(str, error["loc"])))
    context = error.get("ctx", {})
    if isinstance(context.get("error"), StudyError):
        return printable(context["error"])
    if "error" in context:
        return f"{key or 'the spec'} {context['error']}"
    if error["type"] == "missing":
        goals = f"goal = {joined([quoted(goal) for goal in GOALS], 'or')}"
        if key.endswith(".cost"):
            return f"{key} is missing. Give every grade a cost, as in {{sd = 0.01, cost = 4}}."
        return f"{key} is missing. Add {goals if key.endswith('goal') else f'a section [{key}.name]'}."
    if error["type"] == "literal_error":
        choices = [choice.replace("\\t", "\t") for choice in re.findall(r"'(.+?)'", context["expected"])]
        remedy = did_you_mean(error["input"], choices)
    elif ".grades" in key:
        remedy = 'Write grades = [{tolerance = "5%", cost = 1}, {sd = 0.01, cost = 4}].'
    elif key == "format":
        remedy = f"Write format = {FORMAT}."
    else:
        remedy = _REMEDIES.get(error["type"], "Correct it.").format(key=key)
    return f"{key} is {quoted(error['input'])}, which it cannot be. {remedy}"
