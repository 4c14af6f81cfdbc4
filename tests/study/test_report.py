"""The report's numbers are checked against draws pushed through BoTorch's own posterior."""

import base64
import logging
import os
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
import torch
from click.testing import CliRunner
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from pandas import DataFrame
from scipy.stats import qmc

from robustbo_torch import Study, StudyError
from robustbo_torch.cli import main
from robustbo_torch.study import plots
from robustbo_torch.study.reporting import wording
from robustbo_torch.study.reporting.analysis import Analysis
from robustbo_torch.study.reporting.slices import MOST_SLICES, choose_slices, slice_along
from tests.reference import long

UNIT = {"range": [0, 1]}
MAXIMIZE = {"y": {"goal": "maximize"}}
SPEC_TEXT = '[inputs.a]\nrange = [0, 1]\nsd = 0.05\n[outcomes.y]\ngoal = "maximize"\n'


def design(count, names):
    return DataFrame(qmc.Halton(len(names), seed=0).random(count), columns=list(names))


def hill(outcome, noise=0.0, scatter="sd", **top):
    """Steeper in a than in b."""
    runs = design(30, "ab")
    runs["y"] = np.sin(3 * runs.a) + 0.3 * np.sin(2.5 * runs.b)
    runs["y"] += noise * np.random.default_rng(0).normal(size=len(runs))
    inputs = {"a": {**UNIT, scatter: 0.08}, "b": {**UNIT, scatter: 0.05}}
    return Study({**top, "inputs": inputs, "outcomes": {"y": outcome}}, runs)


@pytest.fixture(scope="module")
def peak():
    return hill({"goal": "maximize"}, noise=0.02)


@pytest.fixture(scope="module")
def oven():
    """The best a is the measured e."""
    runs = design(40, "ae")
    runs["y"] = -((runs.a - runs.e) ** 2)
    return Study({"inputs": {"a": UNIT}, "environment": {"e": UNIT}, "outcomes": MAXIMIZE}, runs)


@pytest.fixture(scope="module")
def humid():
    """A high a flattens the effect of the noise factor w."""
    runs = design(20, "aw")
    runs["y"] = (1 - runs.a) * runs.w
    return Study({"inputs": {"a": UNIT}, "noise": {"w": UNIT}, "outcomes": MAXIMIZE}, runs)


def posterior_mean(study, X):
    with torch.no_grad():
        gp = study.advisor().surrogate.outcomes["y"].gp
        return np.concatenate([gp.posterior(part).mean[:, 0] for part in torch.as_tensor(X).split(500)])


def scattered(x, sd):
    return np.asarray(x) + np.asarray(sd) * qmc.MultivariateNormalQMC([0, 0], seed=1).random(8192)


def setting(choice):
    return np.array(list(choice.inputs.values()))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))
        self.images = [attributes for name, attributes in self.tags if name == "img"]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data * (self.lasttag != "style")


@pytest.fixture
def report(tmp_path, recwarn, caplog):
    """Writes a study's page, which must come without a complaint from matplotlib or a NaN."""

    def write(study, environment=None):
        Analysis(study.advisor(), environment).found  # noqa: B018
        recwarn.clear()
        study.report(tmp_path / "report.html", environment)
        assert [str(warning.message) for warning in recwarn] == []
        assert [record.message for record in caplog.records if record.levelno >= logging.WARNING] == []
        page = Page(tmp_path / "report.html")
        assert not {"nan", "inf"} & set(page.text.replace("%", " ").replace(".", " ").split())
        return page

    return write


def test_a_slice_is_the_posterior_mean_and_its_average_over_the_scatter(peak):
    analysis = Analysis(peak.advisor())
    cut = slice_along(analysis, "a", 5)
    X = np.array([[a, analysis.found.inputs["b"]] for a in cut.values])
    assert analysis.found.inputs["a"] in cut.values
    assert_allclose(cut.nominal, posterior_mean(peak, X), atol=1e-6)
    averages = [posterior_mean(peak, scattered(x, [0.08, 0.05])).mean() for x in X]
    assert_allclose(cut.robust.value, averages, atol=5e-4)


def test_a_slice_of_an_outcome_brackets_the_middle_of_the_runs(peak):
    cut = slice_along(Analysis(peak.advisor()), "a", 3)
    model = peak.advisor().surrogate.outcomes["y"]
    for x, *drawn in zip(cut.X, *cut.in_use("y"), strict=True):
        noise = float(model.process_variance(x[None]).sqrt()) * np.random.default_rng(0).normal(size=8192)
        y = posterior_mean(peak, scattered(x, [0.08, 0.05])) + noise
        assert_allclose(drawn, [y.mean(), *np.quantile(y, [0.05, 0.95])], atol=0.1 * y.std())


def test_the_histograms_match_simulated_runs_at_both_settings():
    study = hill({"goal": "target", "target": 1.1}, noise=0.02)
    analysis, model = Analysis(study.advisor()), study.advisor().surrogate.outcomes["y"]
    edges, shares = analysis.histograms("y")
    for choice, drawn in zip((analysis.found, analysis.found.nominal), shares, strict=True):
        points = scattered(setting(choice), [0.08, 0.05])
        sd = model.process_variance(torch.tensor(points)).sqrt().detach().numpy()
        y = posterior_mean(study, points) + sd * np.random.default_rng(0).normal(size=len(points))
        assert_allclose(drawn.cumsum(), np.histogram(y, edges)[0].cumsum() / len(y), atol=0.015)


def test_runs_beyond_a_failing_edge_are_left_out_of_the_distribution():
    analysis = Analysis(hill({"goal": "maximize"}, scatter="tolerance", edge="fail", fail_value=0).advisor())
    # a + U(-0.08, 0.08) is below zero a quarter of the time.
    mixture = analysis.in_use("y", torch.tensor([0.04, 0.5], dtype=torch.float64))
    assert float(mixture.lost) == pytest.approx(0.25)
    assert float(mixture.below(torch.tensor(9.0))) == pytest.approx(0.75)


def test_an_inputs_cost_is_the_gain_from_holding_it_still(peak):
    analysis = Analysis(peak.advisor())
    x = setting(analysis.found)
    both, only_a, only_b = (
        posterior_mean(peak, scattered(x, s)) for s in ([0.08, 0.05], [0.08, 0], [0, 0.05])
    )
    assert list(analysis.costs) == ["a", "b"]
    gains = [only_b.mean() - both.mean(), only_a.mean() - both.mean()]
    assert_allclose(list(analysis.costs.values()), gains, rtol=0.02)
    assert_allclose([analysis.spreads[n]["y"] for n in "ab"], [only_a.std(), only_b.std()], rtol=0.03)


def test_a_worst_case_cost_is_a_gain_also_when_minimising():
    study = hill({"goal": "minimize"}, scatter="tolerance", risk="worst_case")
    analysis = Analysis(study.advisor())
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 21)] * 2), -1).reshape(-1, 2)
    both, only_a, only_b = (
        posterior_mean(study, setting(analysis.found) + grid * width).max()
        for width in ([0.08, 0.05], [0.08, 0], [0, 0.05])
    )
    assert_allclose([analysis.costs[n] for n in "ab"], [both - only_b, both - only_a], rtol=0.1)


def test_progress_follows_the_best_allowed_run_and_counts_failed_rows():
    runs = design(24, "a")
    runs["y"] = np.sin(3 * runs.a).astype(object)
    runs.loc[0, "y"] = "failed"
    spec = {"constraints": ["a <= 0.4"], "inputs": {"a": {**UNIT, "sd": 0.05}}, "outcomes": MAXIMIZE}
    best, expected = -np.inf, {}
    for place, a in enumerate(runs.a[1:], 2):
        # The mean of sin(3(a + δ)) for Gaussian δ.
        value = np.sin(3 * a) * np.exp(-((3 * 0.05) ** 2) / 2)
        if a <= 0.4 and value > best:
            best = expected[place] = value
    places, values = Analysis(Study(spec, runs).advisor()).progress
    assert list(places) == list(expected)
    assert_allclose(values, list(expected.values()), atol=0.01)


def test_the_policy_follows_the_environment_and_beats_a_fixed_setting(oven):
    analysis = Analysis(oven.advisor(), {"e": 0.5})
    policy = analysis.policy("e")
    e, a = (np.array([row[name] for row in policy.settings]) for name in "ea")
    assert_allclose(a, e, atol=0.05)
    assert_allclose(policy.kept, -((0.5 - e) ** 2), atol=0.02)
    assert_allclose(policy.best[:, 0], 0, atol=0.02)


def test_the_policy_leaves_out_the_environments_that_allow_no_setting(oven):
    spec = {"constraints": ["a >= e + 0.3"], "inputs": {"a": UNIT}, "environment": {"e": UNIT}}
    policy = Analysis(Study(spec | {"outcomes": MAXIMIZE}, oven.runs).advisor(), {"e": 0.2}).policy("e", 4)
    e = np.linspace(oven.runs.e.min(), oven.runs.e.max(), 4)
    assert_allclose(policy.impossible, e[e > 0.7])
    assert_allclose([row["a"] for row in policy.settings], e[e <= 0.7] + 0.3, atol=1e-3)
    assert list(np.isnan(policy.kept)) == list(e[e <= 0.7] > 0.2)


@pytest.mark.parametrize(("setting", "measured"), [("low", "high"), ("value", "extrapolated"), ("self", "e")])
def test_a_variables_name_changes_no_number_of_the_policy(oven, setting, measured):
    spec = {"inputs": {setting: oven.spec.inputs["a"]}, "environment": {measured: UNIT}, "outcomes": MAXIMIZE}
    renamed = Study(spec, oven.runs.rename(columns={"a": setting, "e": measured}))
    table, expected = renamed.policy(points=3), oven.policy(points=3)
    assert table.to_numpy().tolist() == expected.to_numpy().tolist()
    keys = ["e", "self"] if setting == "self" else [f"environment.{measured}", f"inputs.{setting}"]
    assert list(table) == [*keys, "value", "low", "high", "extrapolated"]
    shown = Analysis(renamed.advisor(), {measured: 0.5}).policy(measured, 3)
    assert_allclose([row[setting] for row in shown.settings], expected.a)
    assert_allclose(shown.best, expected[["value", "low", "high"]])


def test_in_a_ball_an_inputs_spread_is_that_of_its_marginal():
    study = hill({"goal": "target", "target": 0.8}, scatter="tolerance", region="ball")
    analysis = Analysis(study.advisor())
    square = 2 * qmc.Halton(2, seed=0).random(4000) - 1
    disc = square[np.hypot(*square.T) <= 1]
    expected = posterior_mean(study, setting(analysis.found) + disc * [0.08, 0]).std()
    assert analysis.spreads["a"]["y"] == pytest.approx(expected, rel=0.02)


def test_a_slice_of_a_mixture_keeps_its_sum_and_the_ratio_of_the_rest(report):
    runs = DataFrame(np.random.default_rng(0).dirichlet([1, 1, 1], 25), columns=list("abc"))
    runs["y"] = -((runs.a - 0.5) ** 2) - (runs.b - 0.3) ** 2
    inputs = {name: {**UNIT, "sd": 0.01} for name in "abc"}
    study = Study({"constraints": ["a + b + c == 1"], "inputs": inputs, "outcomes": MAXIMIZE}, runs)
    analysis = Analysis(study.advisor())
    X, found = slice_along(analysis, "a", 11).X.numpy(), analysis.found.inputs
    assert_allclose(X.sum(-1), 1, atol=1e-5)
    assert_allclose(X[:, 1] * found["c"], X[:, 2] * found["b"], atol=1e-5)
    assert "move in proportion" in report(study).text
    # With b capped, c has to take up the rest alone.
    capped = Study(
        study.spec.model_dump(exclude_unset=True) | {"inputs": inputs | {"b": {"range": [0, 0.3]}}}, runs
    )
    X = slice_along(Analysis(capped.advisor()), "a", 11).X.numpy()
    assert_allclose(X[0], [0, 0.3, 0.7], atol=1e-5)


def test_the_page_is_self_contained_and_gives_the_recommendation(peak, report, tmp_path):
    before = dict(matplotlib.rcParams.copy())
    page, found = report(peak), peak.recommend()
    assert dict(matplotlib.rcParams.copy()) == before
    assert os.listdir(tmp_path) == ["report.html"]
    assert not {name for name, _ in page.tags} & {"script", "link", "a", "iframe", "object"}
    assert "url(" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    for image in page.images:
        assert image["alt"]
        assert base64.b64decode(image["src"].removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    for choice in (found, found.nominal):
        assert (
            "{}90% interval {}".format(*wording.estimate(peak.spec, choice.value, choice.interval))
            in page.text
        )
    assert "The scatter of a costs most" in page.text
    assert "Warning" not in page.text


def test_a_model_that_predicts_badly_gets_a_warning(report):
    runs = design(40, "a").assign(y=np.random.default_rng(0).normal(size=40))
    page = report(Study({"inputs": {"a": UNIT}, "outcomes": MAXIMIZE}, runs))
    assert "Warning: The model predicts y badly. Do not rely" in page.text


def test_without_an_environment_the_page_names_a_typical_one(oven, report):
    e = oven.runs.e
    typical = Analysis(oven.advisor()).environment["e"]
    assert typical in set(e) and abs((e < typical).mean() - 0.5) < 0.05
    page = report(oven)
    assert f"e = {round(typical, 4)}, a typical environment" in page.text
    assert "The best a against e" in [image["alt"] for image in page.images]


@pytest.mark.parametrize(
    ("outcome", "top", "words"),
    [
        ({"goal": "minimize"}, {"risk": "var", "level": 0.95}, "In 95% of runs, y is expected to be at most"),
        ({"goal": "maximize"}, {"risk": "cvar", "varies": "always"}, "Over the worst 10% of runs, y is"),
        (
            {"goal": "target", "target": 1},
            {"risk": "worst_case"},
            "tolerances, the root mean square distance",
        ),
        ({"goal": "yield", "low": 1.2}, {"edge": "fail"}, "of runs are expected to have y within limits"),
    ],
)
def test_the_words_fit_the_goal_and_the_risk(report, outcome, top, words):
    runs = design(12, "a").eval("y = 1.3 * sin(3 * a) + 0.02 * sin(99 * a)")
    inputs = {"a": {**UNIT, "step": 0.25, "tolerance": 0.08}}
    assert words in report(Study({**top, "inputs": inputs, "outcomes": {"y": outcome}}, runs)).text


def test_a_users_text_is_never_markup_or_mathtext(report):
    name, outcome, unknown = "<script>alert(1)</script>", '$\\frac{$ "&amp;', "温度\U00012f90\U00030000"
    labels = ["$a_$", '"><img src=x>', unknown]
    runs = design(18, [name]).assign(kind=labels * 6)
    runs[outcome] = np.sin(3 * runs[name]) + 0.1 * (runs.kind == unknown)
    inputs = {name: {**UNIT, "sd": 0.05}, "kind": {"values": labels}}
    study = Study({"inputs": inputs, "outcomes": {outcome: {"goal": "maximize"}}}, runs)
    page = report(study)
    assert all(text in page.text for text in (name, outcome, *labels))
    assert "script" not in {tag for tag, _ in page.tags}
    assert all(set(image) == {"alt", "src"} and image["src"].startswith("data:") for image in page.images)
    assert f"label 3 is {unknown}" in page.text
    figure = plots.plot_slices(study)
    figure.draw_without_rendering()
    assert {name, outcome, "$a_$", "label 3"} <= {text.get_text() for text in figure.findobj(Text)}


@pytest.mark.parametrize("conditions", [None, long({"shift": "night"})])
def test_every_kind_of_input_with_limits_failures_and_pending_runs(report, conditions):
    U = design(36, "abcde")
    runs = DataFrame({"rate": 10 ** (-4 + 3 * U.a), "n": (1 + 5 * U.b).round(), "fixed": 3.0})
    runs = runs.assign(
        tool=np.where(U.c < 0.5, "steel", "carbide"), shift=np.where(U.d < 0.5, "day", "night")
    )
    runs = runs.assign(y=(np.sin(3 * U.a) + U.b + (U.c < 0.5)).astype(object), heat=U.a + U.b + 0.05 * U.e)
    runs.loc[U.a > 0.9, "y"] = "failed"
    runs.loc[35, ["y", "heat"]] = np.nan
    inputs = {
        "rate": {"range": [1e-4, 0.1], "log": True, "sd": 1e-4},
        "n": {"range": [1, 6], "integer": True},
        "tool": {"values": ["steel", "carbide"]},
        "fixed": {"range": [3, 3]},
    }
    outcomes = {"heat": {"goal": "limit", "high": 1.2}, **MAXIMIZE}
    environment = {"shift": {"values": ["day", "night"]}} if conditions else {}
    page = report(
        Study({"inputs": inputs, "environment": environment, "outcomes": outcomes}, runs), conditions
    )
    sliced = [image["alt"] for image in page.images if image["alt"].startswith("heat against")]
    assert sliced == ["heat against rate", "heat against n", "heat against tool"]
    assert f"with {(runs.y == 'failed').sum()} failed and 1 pending" in page.text
    assert "within the limits less often than asked" in page.text
    assert "heat: at most 1.2, in 95% of runs" in page.text and "typical environment" not in page.text


@pytest.mark.parametrize("y", [[1.0], [1.0, 2.0], [5.0] * 12])
def test_too_few_runs_or_a_constant_outcome_give_a_page_that_warns(report, y):
    study = Study(
        {"inputs": {"a": {**UNIT, "sd": 0.1}}, "outcomes": MAXIMIZE}, design(len(y), "a").assign(y=y)
    )
    assert ("cannot be checked yet" if len(y) < 3 else "same in every run") in report(study).text


def test_of_many_inputs_the_strongest_are_sliced_and_the_page_says_so(report, tmp_path):
    names = [f"x{i}" for i in range(MOST_SLICES + 3)]
    runs = design(50, names)
    runs.to_csv(tmp_path / "pool.csv", index=False)
    spec = {"pool": tmp_path / "pool.csv", "inputs": dict.fromkeys(names, UNIT), "outcomes": MAXIMIZE}
    study = Study(spec, runs.assign(y=runs[names[3:]].sum(axis=1)))
    assert [cut.name for cut in choose_slices(Analysis(study.advisor()))] == names[3:]
    assert f"show {MOST_SLICES} of the {len(names)} inputs" in report(study).text


@pytest.fixture
def files(tmp_path):
    (tmp_path / "spec").write_text(SPEC_TEXT)
    design(8, "a").eval("y = a * (1 - a)").to_csv(tmp_path / "runs.txt", index=False, sep="\t")
    return tmp_path / "spec", tmp_path / "runs.txt"


@pytest.mark.parametrize("name", ["spec", "runs.txt", "link.html", ".", "missing/report.html"])
def test_the_report_refuses_a_path_that_would_lose_something(files, tmp_path, name):
    (tmp_path / "link.html").symlink_to(files[1])
    before = [file.read_bytes() for file in files]
    with pytest.raises(StudyError, match=r"overwrite|not a file|cannot be written"):
        Study(*files).report(tmp_path / name)
    assert [file.read_bytes() for file in files] == before


def test_the_command_replaces_an_old_report(files, tmp_path):
    (tmp_path / "out.html").write_text("old")
    result = CliRunner().invoke(main, ["report", *map(str, files), "-o", str(tmp_path / "out.html")])
    assert result.exit_code == 0, result.output
    assert "8 finished runs at 8 settings in runs.txt" in Page(tmp_path / "out.html").text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [name for name in plots.__all__ if name != "plot_front"])
def test_each_plot_is_a_figure_that_a_notebook_can_show(peak, oven, humid, name):
    figure = getattr(plots, name)({"plot_policy": oven, "plot_interactions": humid}.get(name, peak))
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")


def test_the_plotted_curve_is_what_predict_gives(peak):
    (axes,) = plots.plot_slices(peak, inputs="b").axes
    b, value = axes.lines[0].get_data()
    rows = DataFrame({"a": peak.recommend().inputs["a"], "b": b})
    assert_allclose(value, peak.predict(rows).value)


def test_a_plot_that_has_no_meaning_says_why(peak, oven):
    with pytest.raises(StudyError, match="needs an environment"):
        plots.plot_policy(peak)
    with pytest.raises(StudyError, match="No input has scatter"):
        plots.plot_scatter_costs(oven)
    with pytest.raises(StudyError, match="need a noise factor"):
        plots.plot_interactions(peak)
    with pytest.raises(StudyError, match='"c" is no input'):
        plots.plot_slices(peak, inputs=["c"])


def test_a_skewed_outcome_is_drawn_on_its_scale_with_its_suspect_marked(report):
    runs = design(30, "ab")
    runs["y"] = 10 ** (8 * (runs.a - 0.4) ** 2 + 2 * runs.b)
    runs.loc[7, "y"] *= 1000
    study = Study(
        {"inputs": {"a": {**UNIT, "sd": 0.03}, "b": UNIT}, "outcomes": {"y": {"goal": "minimize"}}}, runs
    )
    text = report(study).text
    assert "on a log scale, with 1 stray run discounted" in text and "in row 9" in text
    (axes,) = plots.plot_progress(study).axes
    heights = axes.transData.transform([(1, 1), (1, 10), (1, 100)])[:, 1]
    assert np.diff(heights)[0] == pytest.approx(np.diff(heights)[1])
    assert [list(line.get_xdata()) for line in axes.lines if line.get_marker() == "P"] == [[8]]
