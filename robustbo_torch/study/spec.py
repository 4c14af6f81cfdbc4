"""A study's spec: what is set, what varies, what is wanted and what must hold."""

import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from robustbo_torch.study.as_typed import as_meant, parse_toml
from robustbo_torch.study.combinations import conflicts
from robustbo_torch.study.errors import StudyError, did_you_mean, printable, quoted
from robustbo_torch.study.expressions import Constraint, parse_constraint
from robustbo_torch.study.factors import Block, NoiseFactor
from robustbo_torch.study.fields import Number, Probability, Section, Text, Texts, items_of, number_of
from robustbo_torch.study.storage import read_bytes
from robustbo_torch.study.tables.numerals import read_numeral
from robustbo_torch.study.text import folded, unicode_encoding
from robustbo_torch.study.variables import Input, Outcome, TableOptions, Variable

FORMAT = 1
MAX_BYTES = 1_000_000
MAX_COUNTS = {
    "inputs": 200,
    "environment": 50,
    "noise": 50,
    "blocks": 10,
    "outcomes": 50,
    "constraints": 2000,
}

# The two columns that a study keeps for itself.
RUN, STATUS = "run", "status"
# The column of parsed runs that says "done", "pending" or "failed". It is never written to a table.
STATE = "__state__"
# Nor are these: each run's row, as a spreadsheet counts, and for an outcome's name, the side of its bounds.
ROW, SIDE = "__row__", "__side__{}"


def _correlation(value: Any) -> tuple[str, str, float]:
    if (
        not isinstance(value, list | tuple)
        or len(value) != 3
        or not all(isinstance(v, str) for v in value[:2])
    ):
        raise ValueError(f'is {quoted(value)}. Write two names and a number, as in [["a", "b", 0.7]].')
    numeral = read_numeral(value[2]) if isinstance(value[2], str) else None
    if abs(strength := number_of(numeral.value if numeral else value[2])) > 1:
        raise ValueError(f"is {strength:g}. Write a correlation from -1 to 1.")
    return value[0], value[1], strength


Correlation = Annotated[tuple[str, str, float], BeforeValidator(_correlation)]


class Spec(Section):
    """A validated spec. Make one with `load_spec`."""

    format: Annotated[int, Field(strict=True, ge=1)] = FORMAT
    risk: Literal["expectation", "worst_case", "var", "cvar"] = "expectation"
    level: Probability = 0.9
    probability: Probability | None = None
    region: Literal["box", "ball"] = "box"
    edge: Literal["extend", "truncate", "fail"] = "extend"
    fail_value: Number | None = None
    varies: Literal["in_use", "always"] = "in_use"
    method: Text = "auto"
    outliers: Literal["discount", "keep"] = "discount"
    constraints: Texts = ()
    pool: Path | None = None
    correlations: Annotated[tuple[Correlation, ...], BeforeValidator(items_of)] = ()
    deviations: Path | None = None
    inputs: dict[str, Input]
    environment: dict[str, Variable] = Field(default_factory=dict)
    noise: dict[str, NoiseFactor] = Field(default_factory=dict)
    blocks: dict[str, Block] = Field(default_factory=dict)
    outcomes: dict[str, Outcome]
    table: TableOptions = TableOptions()

    @cached_property
    def parsed_constraints(self) -> tuple[Constraint, ...]:
        """One constraint for each comparison, so a chain gives several."""
        return tuple(constraint for text in self.constraints for constraint in parse_constraint(text))

    @property
    def variables(self) -> dict[str, Variable]:
        """The inputs, then the environment, then the noise factors."""
        return {**self.inputs, **self.environment, **self.noise}

    @property
    def by_column(self) -> dict[str, NoiseFactor]:
        """The noise factors that the columns of a crossed array stand for."""
        return {name: factor for name, factor in self.noise.items() if factor.by_column}

    @property
    def repeats(self) -> int:
        """The most repeats that stand side by side; zero if no outcome has `columns`."""
        return max(len(outcome.columns or ()) for outcome in self.outcomes.values())

    def cells(self, outcome: str) -> list[str]:
        """Names for the outcome's cells in a row: its own, or one for each repeat."""
        columns = self.outcomes[outcome].columns
        return [f"__{outcome}#{place}" for place in range(len(columns))] if columns else [outcome]

    @property
    def cell_headers(self) -> dict[str, str]:
        """`headers` for the table's own columns, with an outcome's by its `cells`."""
        headers = {name: header for name, header in self.headers.items() if name not in self.by_column}
        for name, outcome in self.outcomes.items():
            own = headers.pop(name)
            headers |= zip(self.cells(name), outcome.columns or [own], strict=True)
        return headers

    @property
    def attachments(self) -> list[Path]:
        """The other tables that it names."""
        return [path for path in (self.pool, self.deviations) if path]

    @property
    def wanted(self) -> dict[str, Outcome]:
        """The outcomes that make up the value: all but the limits."""
        return {name: outcome for name, outcome in self.outcomes.items() if outcome.goal != "limit"}

    @property
    def bounded(self) -> dict[str, Outcome]:
        """The outcomes that have a low or a high: yields and limits."""
        return {name: o for name, o in self.outcomes.items() if o.goal in ("yield", "limit")}

    @property
    def limits(self) -> dict[str, float]:
        """The probability of each limit outcome. One that states none has that of all at once, if any."""
        return {
            name: o.probability if "probability" in o.model_fields_set else self.probability or o.probability
            for name, o in self.outcomes.items()
            if o.goal == "limit"
        }

    @property
    def current(self) -> dict[str, float | int | str]:
        """Today's setting, or nothing if the spec does not state it."""
        is_stated = any(variable.current is not None for variable in self.inputs.values())
        return {name: v.today for name, v in self.inputs.items() if is_stated and v.today is not None}

    @property
    def graded(self) -> dict[str, Input]:
        """The inputs whose scatter can be bought."""
        return {name: variable for name, variable in self.inputs.items() if variable.grades}

    @property
    def goal(self) -> str:
        """The goal that the wanted outcomes share, or else "trade_off"."""
        return "trade_off" if self.is_trade_off else next(iter(self.wanted.values())).goal

    @property
    def is_trade_off(self) -> bool:
        """Whether goals compete. Several targets make one distance, and several yields one yield."""
        return len(self.wanted) > 1 and {o.goal for o in self.wanted.values()} not in ({"target"}, {"yield"})

    @property
    def wants_a_front(self) -> bool:
        """Whether it is a trade-off that does not say enough to settle the compromise."""
        return self.is_trade_off and any(None in (o.acceptable, o.ideal) for o in self.wanted.values())

    @property
    def is_tail(self) -> bool:
        return self.risk in ("var", "cvar")

    @property
    def scattering(self) -> list[str]:
        """The inputs that have an sd, a tolerance or a mixup."""
        return [name for name, each in self.inputs.items() if each.sd or each.tolerance or each.mixup]

    @property
    def headers(self) -> dict[str, str]:
        """The header of each variable, block and outcome. One that has no column of its own has its name."""
        parts: dict[str, Variable | Block | Outcome] = {**self.variables, **self.blocks, **self.outcomes}
        return {name: part.column or name for name, part in parts.items()}

    @model_validator(mode="after")
    def _has_a_meaning(self) -> Self:
        for mistakes in (self._size_mistakes(), self._name_mistakes(), self._constraint_mistakes()):
            for mistake in mistakes:
                raise StudyError(mistake)
        for conflict in conflicts(self):
            raise StudyError(conflict)
        return self

    def _size_mistakes(self) -> Iterator[str]:
        for key, limit in MAX_COUNTS.items():
            if len(getattr(self, key)) > limit:
                yield f"{key} has more than {limit:,} entries. Keep the ones that matter most."
            if key in ("inputs", "outcomes") and not getattr(self, key):
                yield f"{key} is empty. Add a section such as [{key}.name]."

    def _name_mistakes(self) -> Iterator[str]:
        names = [*self.inputs, *self.environment, *self.noise, *self.blocks, *self.outcomes]
        for name in names:
            if not name or name != name.strip() or name.startswith("__"):
                yield f"{quoted(name)} is empty, has spaces around it or starts with __. Choose another name."
            if names.count(name) > 1:
                yield f"{quoted(name)} is in two of the sections. Rename one."
        owners: dict[str, str] = {}
        outcome_of = {cell: name for name in self.outcomes for cell in self.cells(name)}
        for cell, header in self.cell_headers.items():
            name = outcome_of.get(cell, cell)
            if name in (RUN, STATUS) or folded(header) in (RUN, STATUS):
                yield (
                    f'{quoted(name)} clashes with the columns "run" and "status", which the study keeps for '
                    "itself. Rename it, here and in the table."
                )
            if header.strip() in owners:
                yield (
                    f"{quoted(owners[header.strip()])} and {quoted(name)} both use the column "
                    f"{quoted(header)}. Give each its own."
                )
            owners[header.strip()] = name

    def _constraint_mistakes(self) -> Iterator[str]:
        variables = self.variables
        for constraint in self.parsed_constraints:
            for name in constraint.names:
                start = f"the constraint {quoted(constraint.text)} uses {quoted(name)}, which"
                if name in self.outcomes:
                    yield f'{start} is an outcome. Bound an outcome with goal = "limit" and low or high.'
                elif name in self.noise or name in self.blocks:
                    yield f"{start} is not known in use. Constrain the inputs for its worst value."
                elif name not in variables:
                    yield f"{start} is no input or environment variable. {did_you_mean(name, variables)}"
                elif variables[name].labels:
                    yield f"{start} has labels, not numbers. List the allowed combinations in a pool."
                elif any(name in group for group in constraint.counted) and not (
                    name in self.inputs and self.inputs[name].can_be_zero
                ):
                    yield f"{start} is no input that can be set to zero, so count has no meaning for it."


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
        text = content.decode(unicode_encoding(content) or "utf-8").lstrip("\ufeff")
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
        goals = 'goal = "maximize", "minimize", "target", "yield" or "limit"'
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
