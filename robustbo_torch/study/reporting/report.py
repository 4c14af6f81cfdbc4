"""One self-contained HTML page on a study."""

from collections.abc import Iterator
from contextlib import suppress
from os import PathLike
from os.path import realpath
from pathlib import Path
from typing import TYPE_CHECKING

from robustbo_torch.study.advice.problem import forecast
from robustbo_torch.study.errors import StudyError, printable
from robustbo_torch.study.reporting import noise_effects, wording
from robustbo_torch.study.reporting.analysis import MOST_LEVELS, Analysis
from robustbo_torch.study.reporting.charts import MOST_DOTS, Charts
from robustbo_torch.study.reporting.fronts import find_fronts, front_chart
from robustbo_torch.study.reporting.page import Html, aside, caution, document, figure, table, tag
from robustbo_torch.study.reporting.slices import MOST_SLICES, choose_slices, settable
from robustbo_torch.study.reporting.wording import counted, joined, percent
from robustbo_torch.study.results import Environment
from robustbo_torch.study.spec import Spec, load_spec
from robustbo_torch.study.storage import beside, locked, read_bytes, replace, unwritable
from robustbo_torch.study.summary import estimate_text, goal_meanings

if TYPE_CHECKING:
    from robustbo_torch.study.study import Study

MOST_POLICIES, MOST_INTERACTIONS = 3, 2
_MOST_BYTES = 10**8


def write_report(study: "Study", path: str | PathLike[str], environment: Environment | None = None) -> None:
    """Write the page in one step. Without an `environment`, it is for a typical one of the runs."""
    path, source = Path(path).expanduser(), study.path
    _check_destination(path, source, *study.spec.attachments)
    analysis = Analysis(study.advisor(), environment)
    charts = Charts(analysis)
    parts = [*_introduction(analysis, source, is_typical=not environment)]
    for section in (
        _recommendation,
        _front,
        _slices,
        _noise_factors,
        _distribution,
        _costs,
        _policy,
        _progress,
        _check,
        _assumptions,
    ):
        if content := list(section(analysis, charts)):
            parts.append(tag("section", *content))
    page = document(f"Robust settings for {joined(analysis.wanted)}", *parts).encode()
    with locked(path, "lock"):
        if not replace(path, read_bytes(path, _MOST_BYTES), page):
            raise StudyError(f"{printable(path)}: another program is changing it. Choose another name.")
    # Unlike a table, a page is written once, so its lock would only be litter.
    with suppress(OSError):
        beside(path, "lock").unlink()


def _check_destination(path: Path, *tables: Path | None) -> None:
    try:
        Path(realpath(path)).parent.stat()
        if path.exists() and not path.is_file():
            raise StudyError(f"{printable(path)}: is not a file. Name one, such as report.html.")
        is_own = path.exists() and any(own and own.exists() and path.samefile(own) for own in tables)
    except OSError as error:
        raise unwritable(path, error) from None
    # A study does not remember where its spec came from, so any spec is spared.
    with suppress(StudyError):
        is_own = is_own or bool(load_spec(path))
    if is_own or (path.exists() and path.suffix.lower() in (".toml", ".csv", ".tsv", ".xlsx")):
        raise StudyError(
            f"{printable(path)}: is a spec or a table, and the report would overwrite it. Choose another "
            "name, such as report.html."
        )


def _named(spec: Spec, name: str) -> str:
    """A name, with the table's header where that says more."""
    header = spec.headers[name]
    if header.casefold().startswith(name.casefold()) and not header[len(name) :][:1].isalnum():
        return header
    return tag("span", name, " ", tag("small", header))


def _capped(shown: int, count: int, what: str) -> str:
    return f"The plots show {shown} of the {count} {what}." if shown < count else ""


def _introduction(analysis: Analysis, source: Path | None, is_typical: bool) -> Iterator[Html]:
    advisor = analysis.advisor
    others = [
        f"{count:,} {state}" for state in ("failed", "pending") if (count := len(analysis.places(state)))
    ]
    yield aside(
        f"From {counted(len(advisor.done), 'finished run')} at "
        f"{counted(len(advisor.done.unique(dim=0)), 'setting')}{f' in {source.name}' if source else ''}"
        f"{f', with {joined(others)}' if others else ''}."
    )
    if analysis.environment:
        why = ", a typical environment of the runs. Give --env for another" * is_typical
        yield tag(
            "p",
            "This report is for ",
            tag("strong", wording.conditions(analysis.spec, analysis.environment)),
            f"{why}.",
        )


def _recommendation(analysis: Analysis, charts: Charts) -> Iterator[Html]:
    spec, found = analysis.spec, analysis.found
    yield tag("h2", "Recommendation")
    yield tag("p", wording.promise(analysis, found), kind="lead")
    yield tag("p", wording.comparison(analysis))
    cards, measured = [], [] if analysis.encoding.deviations is None else list(analysis.encoding.deviations)
    for title, choice in (("Recommended", found), ("Nominal", found.nominal)):
        value, interval = wording.estimate(spec, choice.value, choice.interval)
        cards.append(
            tag("div", title, tag("strong", value), tag("small", f"90% interval {interval}"), kind="card")
        )
    rows = [
        [
            _named(spec, name),
            tag("b", wording.setting(spec, name, found.inputs[name])),
            wording.setting(spec, name, found.nominal.inputs[name]),
            tag("small", wording.scatter(variable, name in measured)),
            tag("small", wording.allowed(variable)),
        ]
        for name, variable in spec.inputs.items()
    ]
    settings = table(["Input", "Recommended", "Nominal", "Scatter", "Range"], rows)
    yield tag("div", tag("div", *cards, kind="cards"), settings, kind="pair")
    yield from _goals(analysis)
    yield from map(caution, [*found.warnings, *wording.overconfidence(analysis)])
    yield aside(
        f"Both values are under variation, and {'larger' if analysis.sign > 0 else 'smaller'} is better.",
        "The interval is the model's uncertainty about the value, not the spread of single runs.",
        _capped(len(charts.outcomes), len(spec.outcomes), "outcomes"),
    )
    if names := [f"{spare} is {text}" for text, spare in charts.letters.stand_ins.items()]:
        yield aside(f"The plots had no font for some names. In them, {joined(names)}.")


def _goals(analysis: Analysis) -> Iterator[Html]:
    spec, rows = analysis.spec, []
    for name, goal in analysis.found.goals.items():
        outcome = spec.outcomes[name]
        value, interval = wording.goal_value(outcome, goal.value, goal.interval)
        ends = [
            f"{getattr(goal, key):.4g}" + " (assumed)" * (getattr(outcome, key) is None)
            for key in ("acceptable", "ideal")
        ]
        shares = [f"{outcome.weight:g}", f"{goal.desirability:.2f}"]
        rows.append([_named(spec, name), tag("b", value), interval, *ends, *shares])
    if rows:
        yield table(["Goal", "Value", "90% interval", "Acceptable", "Ideal", "Weight", "Desirability"], rows)
        yield aside(*goal_meanings(spec))


def _front(analysis: Analysis, charts: Charts) -> Iterator[Html]:
    spec = analysis.spec
    if not spec.is_trade_off:
        return
    found = find_fronts(analysis)
    yield tag("h2", "The front: what each goal costs the others")
    notes = aside(
        "On the robust front, no goal can improve under variation unless another gets worse. The nominal "
        "front has the settings that ignoring variation would pick.",
        "It is drawn as it promises to perform if nothing varies, and as it would perform in use.",
        "No setting is believed to meet the limits, so there is no robust front." * found.table.empty,
    )
    yield figure(front_chart(analysis, charts.letters, found), notes)
    rows: list[list[str]] = []
    for setting, estimates in zip(found.table.to_numpy(object), found.robust.transpose(1, 2, 0), strict=True):
        goals = zip(spec.wanted.values(), estimates, strict=True)
        texts = (wording.goal_value(outcome, value, (low, high)) for outcome, (value, low, high) in goals)
        rows.append(
            [tag("span", tag("b", value), tag("small", ends), kind="estimate") for value, ends in texts]
        )
        rows[-1] += [wording.setting(spec, name, v) for name, v in zip(spec.inputs, setting, strict=False)]
    if rows:
        headers = [name + wording.what_of(outcome) for name, outcome in spec.wanted.items()]
        yield table([*headers, *(_named(spec, name) for name in spec.inputs)], rows)


def _slices(analysis: Analysis, charts: Charts) -> Iterator[Html]:
    spec, cuts = analysis.spec, choose_slices(analysis)
    if not cuts:
        return
    yield tag("h2", "The response around the recommendation")
    yield aside(
        "Each slice moves one input and holds the others at their recommended values.",
        "Inputs that an equality ties to it move in proportion, so that it holds."
        * bool(analysis.domain.equalities),
        "Runs are darker the nearer they lie to the slice." * (len(spec.variables) > 1),
        "Only the pool's candidates can be chosen; the curves also pass between them." * bool(spec.pool),
        _capped(MOST_DOTS, len(analysis.advisor.done), "runs: the nearest"),
        _capped(len(cuts), len(settable(analysis)), "inputs: those that move the outcomes most"),
        *(
            _capped(MOST_LEVELS, len(spec.inputs[cut.name].labels or ()), f"labels of {cut.name}")
            for cut in cuts
        ),
    )
    yield figure(charts.slices(cuts))
    for name in charts.apart:
        yield tag("h3", _named(spec, name))
        yield figure(charts.slices(cuts, name))


def _noise_factors(analysis: Analysis, charts: Charts) -> Iterator[Html]:
    spec, found = analysis.spec, analysis.found
    if not spec.noise:
        return
    yield tag("h2", "Which inputs flatten the noise factors")
    for outcome in charts.outcomes[:MOST_INTERACTIONS]:
        levers = noise_effects.levers(analysis, outcome)
        for factor, (lever, *_) in levers.items():
            yield tag("p", wording.leverage(spec, outcome, factor, lever.name, lever.values, lever.sds))
        if levers:
            yield figure(noise_effects.interactions(analysis, charts.letters, outcome, levers))
    yield aside(
        "Each panel moves one noise factor and one input. The other inputs are as recommended, and the other "
        "factors typical. Lines that are not parallel show an input that changes the factor's effect.",
        _capped(noise_effects.MOST_FACTORS, len(spec.noise), "noise factors: those that do most harm"),
        _capped(MOST_INTERACTIONS, len(spec.outcomes), "outcomes"),
    )
    yield tag("h3", "The recommendation under each noise condition")
    cases, headers = noise_effects.conditions(analysis), ["Condition"]
    rows = [[wording.conditions(spec, case)] for case in cases]
    for outcome in charts.outcomes:
        headers += [_named(spec, outcome), "90% interval", "At the nominal setting"]
        own, other = (noise_effects.under_each(analysis, outcome, c, cases) for c in (found, found.nominal))
        for row, robust, nominal in zip(rows, own, other, strict=True):
            value, interval = estimate_text(*robust)
            row += [tag("b", value), tag("small", interval), estimate_text(*nominal)[0]]
    yield table(headers, rows)
    yield aside(
        "These are mean outcomes with the inputs exactly as set. A factor that is not named is typical."
    )


def _distribution(analysis: Analysis, charts: Charts) -> Iterator[Html]:
    spec, criterion, found = analysis.spec, analysis.criterion, analysis.found
    yield tag("h2", "The distribution under variation")
    if criterion.scatter.is_zero and not criterion.process_variance:
        yield tag("p", "Nothing varies: no input scatters, and the runs show no process noise.")
        yield from _forecasts(analysis)
        return
    lost = [analysis.in_use(analysis.wanted[0], analysis.point(c)).lost for c in (found, found.nominal)]
    notes = aside(
        "What single runs would give, from the inputs' scatter and the process noise, if the model's best "
        "estimate is right. The model's error could shift the whole curve.",
        "Every point within the tolerances counts as equally likely here." * (spec.risk == "worst_case"),
        f"Not drawn are the runs that fail because an input leaves its range: {lost[0]:.1%} at the "
        f"recommended setting and {lost[1]:.1%} at the nominal one." * bool(max(lost) > 5e-4),
    )
    yield figure(charts.distribution(), notes, *_forecasts(analysis))


def _forecasts(analysis: Analysis) -> Iterator[Html]:
    spec, found = analysis.spec, analysis.found
    nominal = forecast(spec, analysis.advisor.surrogate, analysis.criterion, analysis.point(found.nominal))
    has_limits = any(use.share is not None for use in nominal.values())
    rows: list[list[str]] = []
    for name, outcome in spec.outcomes.items():
        rows.append([tag("span", tag("strong", name), ": ", wording.wish(outcome))])
        for title, choice, uses in (
            ("Recommended", found, found.outcomes),
            ("Nominal", found.nominal, nominal),
        ):
            use, error = uses[name], analysis.model_sd(name, choice)
            mean, _ = estimate_text(use.mean, (use.mean - error, use.mean + error))
            share = ["" if use.share is None else percent(use.share)] * has_limits
            rows.append([title, mean, wording.rounded(use.spread, 3), wording.rounded(error), *share])
    yield table(["", "Mean", "Spread (sd)", "Model error (sd)", *["Within limits"] * has_limits], rows)
    if has_limits:
        yield aside("The shares within limits allow for the model's error too.")


def _costs(analysis: Analysis, charts: Charts) -> Iterator[Html]:
    yield tag("h2", "Which scatter costs most")
    if not (scattering := analysis.sources):
        yield tag(
            "p", "No input has scatter. To allow for some, give an input an sd or a tolerance in the spec."
        )
        return
    yield tag("p", wording.costliest(analysis))
    notes = aside(
        "The bars are for the recommended setting.",
        "A gain removes one source and keeps the others, so gains need not add up." * bool(analysis.costs),
        "A negative gain means that the scatter helps." * any(gain < 0 for gain in analysis.costs.values()),
        _capped(
            len(analysis.spreads),
            len(scattering),
            "inputs that scatter: those that matter most",
        ),
    )
    yield figure(charts.costs(), notes)


def _policy(analysis: Analysis, charts: Charts) -> Iterator[Html]:
    spec = analysis.spec
    if not spec.environment:
        return
    yield tag("h2", "The policy: what to set in each environment")
    yield aside(
        "Measure the environment, then use the nearest column. Where the best setting jumps between columns, "
        "do not interpolate: ask for a recommendation.",
        _capped(MOST_POLICIES, len(spec.environment), "environment variables"),
        _capped(MOST_SLICES, len(settable(analysis)), "inputs"),
    )
    for name in list(spec.environment)[:MOST_POLICIES]:
        if held := {other: value for other, value in analysis.environment.items() if other != name}:
            yield tag("h3", f"As {name} changes, with {wording.conditions(spec, held)}")
        policy = analysis.policy(name)
        if impossible := [wording.setting(spec, name, value) for value in policy.impossible]:
            yield caution(f"No setting is allowed where {name} is {', '.join(impossible)}.")
        yield figure(charts.policy(name, policy))
        header, *rows = (
            [_named(spec, n), *(wording.setting(spec, n, setting[n]) for setting in policy.settings)]
            for n in (name, *spec.inputs)
        )
        texts = [wording.estimate(spec, value, (low, high)) for value, low, high in policy.best.tolist()]
        rows.append(["Value", *(tag("b", value) for value, _ in texts)])
        rows.append(["90% interval", *(tag("small", interval) for _, interval in texts)])
        yield table(header, rows + [["Note", *policy.notes]] * any(policy.notes))
        if words := _capped(MOST_LEVELS, len(spec.environment[name].values or ()), f"values of {name}"):
            yield aside(words)


def _progress(analysis: Analysis, charts: Charts) -> Iterator[Html]:
    yield tag("h2", "Progress")
    notes = aside(
        "The line is what the best run so far would deliver under variation, judged by today's model"
        f"{' in this environment' * bool(analysis.environment)}, so a lucky run does not count.",
        "Nor does one outside the ranges, constraints or limits.",
    )
    yield figure(charts.progress(), tag("p", wording.headway(analysis)), notes)


def _check(analysis: Analysis, charts: Charts) -> Iterator[Html]:
    yield tag("h2", "Cross-validation: how well the model predicts")
    yield tag("p", " ".join(wording.choices(analysis)))
    yield from map(caution, wording.model_doubts(analysis))
    notes = aside(
        "Each point is one setting, left out with all its repeats and predicted from the others. The model's "
        "smoothness and noise stay as fitted to all runs, which flatters it a little when runs are few.",
        "Discounted runs and bounds are left out, and the variation explained is on the model's scale.",
    )
    rows = []
    for name, model in analysis.advisor.surrogate.outcomes.items():
        check, count = model.cross_validation, len(model.repeats.X)
        is_telling = count > 2 and bool(check.observed.ne(check.observed[0]).any())
        figures = [f"{max(check.explained, 0):.1%}", wording.rounded(check.error, 3), f"{check.coverage:.0%}"]
        rows.append([_named(analysis.spec, name), f"{count:,}", *(figures if is_telling else ["–"] * 3)])
    headers = ["Outcome", "Settings", "Variation explained", "Typical error", "Inside 90% interval"]
    yield figure(charts.cross_validation(), table(headers, rows), notes)


def _assumptions(analysis: Analysis, charts: Charts) -> Iterator[Html]:
    yield tag("h2", "What this report assumes")
    yield tag("ul", *(tag("li", text) for text in wording.assumptions(analysis)), kind="aside")
