import codecs
import json
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robustbo_torch import StudyError
from robustbo_torch.study.spec import load_spec

TEXT = """format = 1
constraints = ["r + 2 * t <= 5"]

[inputs.r]
range = [1.5, 2.5]
tolerance = 0.05

[inputs.t]
range = [0.7, 1.4]
column = "t (µm)"

[outcomes.toughness]
goal = "maximize"
"""


def spec_with(x=None, y=None, **top):
    return {"inputs": {"x": x or {"range": [0, 1]}}, "outcomes": {"y": y or {"goal": "maximize"}}, **top}


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.encode("utf-16"),
    ],
    ids=["plain", "mark", "crlf", "cr", "utf-16"],
)
def test_a_spec_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "study.toml").write_bytes(content)
    spec = load_spec(tmp_path / "study.toml")
    assert spec.headers == {"r": "r", "t": "t (µm)", "toughness": "toughness"}
    assert spec.model_dump() == load_spec(tomllib.loads(TEXT)).model_dump()


def test_a_mistyped_key_is_named_with_its_file_and_remedy(tmp_path):
    (tmp_path / "study.toml").write_text(TEXT.replace("tolerance", "tolerence"), encoding="utf-8")
    message = r'study.toml: inputs.r has an unknown key "tolerence". Did you mean "tolerance"\?'
    with pytest.raises(StudyError, match=message):
        load_spec(tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (spec_with({"range": [0, 1], "sd": -1}), "inputs.x.sd is -1, which is negative"),
        (spec_with({"range": [1, 0]}), "inputs.x.range runs backwards"),
        (spec_with({"range": [0, 1, 2]}), "inputs.x.range needs two numbers"),
        (spec_with({"range": [0, float("nan")]}), "inputs.x.range is infinite, NaN"),
        (spec_with({"range": [0, 1], "values": [1]}), "exactly one"),
        (spec_with({"range": [0, 1], "log": True}), "above zero"),
        (spec_with({"values": ["a", 1]}), "mixes numbers and labels"),
        (spec_with({"values": ["a", "b"], "sd": 1}), "cannot scatter"),
        (spec_with({"range": [0, 1], "sd": 0.1}, risk="worst_case"), "no worst case"),
        (spec_with(y={"goal": "target"}), "no target"),
        (spec_with(y={"goal": "maximise"}), 'Did you mean "maximize"'),
        (spec_with(y={"goal": "yield", "low": 0}, risk="cvar"), "no meaning for a yield"),
        (spec_with(y={"goal": "limit", "low": 0}), "only limits"),
        (spec_with(y={"goal": "maximize", "risk": "var"}), "Move it to the top"),
        (spec_with(y={"goal": "maximize", "column": "x"}), "both use the column"),
        (spec_with(y={"goal": "maximize", "column": "Status"}), "keeps for itself"),
        (spec_with(edge="fail"), "needs fail_value"),
        (spec_with(constraints=["z <= 1"]), '"z", which is no input'),
        (spec_with(constraints=["y <= 1"]), 'goal = "limit"'),
        (spec_with(method="stable_opt"), "worst_case"),
        (spec_with(format=2, novelty=1), "Upgrade"),
        (spec_with(inputs={f"x{i}": {"range": [0, 1]} for i in range(201)}), "more than 200"),
        (3, "Pass the path"),
    ],
)
def test_a_mistake_is_refused_with_its_reason(spec, message):
    with pytest.raises(StudyError, match=message):
        load_spec(spec)


def test_a_step_puts_the_upper_bound_on_its_grid():
    assert load_spec(spec_with({"range": [0, 1], "step": 0.3})).inputs["x"].bounds == (0, 0.9)
    assert load_spec(spec_with({"range": [0.5, 3.5], "integer": True})).inputs["x"].bounds == (1, 3)


def test_a_pool_lies_beside_its_spec(tmp_path):
    (tmp_path / "study.toml").write_text('pool = "pool.csv"\n' + TEXT, encoding="utf-8")
    assert load_spec(tmp_path / "study.toml").pool == tmp_path / "pool.csv"


WORDS = st.sampled_from(["maximize", "target", "limit", "var", "fail", "x <= 1", "auto", "", "a"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=5,
)


def changes(keys):
    return st.dictionaries(st.sampled_from(keys.split()), VALUES, max_size=2)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    changes("range values step integer log sd tolerance column"),
    changes("goal target weight low high probability measurement_sd"),
    changes("format risk level edge fail_value method constraints pool environment table inputs"),
)
def test_any_values_give_a_spec_or_a_message(x, y, top):
    try:
        spec = load_spec(spec_with({"range": [1, 2], **x}, {"goal": "maximize", **y}, **top))
    except StudyError as error:
        assert str(error).startswith("spec: ")
    else:
        assert all(v.labels or v.bounds[0] <= v.bounds[1] for v in spec.inputs.values())


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.lists(st.floats(-1e100, 1e100), min_size=2, max_size=2).map(sorted),
    st.floats(0, 1e100),
    st.text(st.characters(categories=["L", "P"], max_codepoint=0xFFFF), max_size=8),
)
def test_a_written_spec_reads_back_exactly(tmp_path_factory, bounds, sd, unit):
    path, column = tmp_path_factory.getbasetemp() / "written.toml", f"x ({unit})"
    keys = f"range = {bounds}\nsd = {sd}\ncolumn = {json.dumps(column)}"
    path.write_text(f'outcomes.y.goal = "minimize"\n[inputs.x]\n{keys}')
    x = load_spec(path).inputs["x"]
    assert (list(x.bounds), x.sd, x.column) == (bounds, sd, column)
