"""The pieces of an HTML page. Any text that is not `Html` is escaped."""

import base64
import html
from collections.abc import Iterable, Sequence

from robustbo_torch.study.errors import printable
from robustbo_torch.study.reporting.drawing import ALARM, FAINT, INK, NOMINAL, ROBUST, RUNS, Chart
from robustbo_torch.study.spec import Spec

_STYLE = (
    f"""
:root {{ --robust: {ROBUST}; --nominal: {NOMINAL}; --muted: {RUNS}; --alarm: {ALARM}; --faint: {FAINT};
  color: {INK}; background: #fff; print-color-adjust: exact; -webkit-print-color-adjust: exact }}
"""
    + """
body { font: 15px/1.5 system-ui, "Segoe UI", Roboto, Helvetica, Arial, sans-serif; max-width: 1000px;
  margin: 0 auto; padding: 28px 20px; overflow-wrap: break-word }
h1 { font-size: 1.75em; line-height: 1.2; margin: 0 }
h2 { font-size: 1.25em; margin: 1.5em 0 .4em; padding-top: .8em; border-top: 1px solid var(--faint) }
h3 { font-size: 1em; margin: 1.2em 0 .2em }
p { margin: .45em 0 }
small, .aside { color: var(--muted); font-size: .9em; font-weight: 400 }
.lead { font-size: 1.12em }
.caution { border-left: 4px solid var(--alarm); background: #fdf1f0; padding: .5em .8em; margin: .6em 0 }
.verdict { border-left: 6px solid var(--nominal); background: #fdf5ec; padding: .7em 1em; margin: 1em 0 }
.verdict.use, .verdict.keep { border-color: #24783f; background: #eef7f0 }
.verdict.too_early, .verdict.unmet { border-color: var(--alarm); background: #fdf1f0 }
.verdict h2 { font-size: 1.5em; margin: 0; padding: 0; border: 0 }
.verdict table { width: auto; min-width: 50% }
.part { margin: 2.2em 0 0; color: var(--muted); text-transform: uppercase; letter-spacing: .06em }
.pair { display: grid; grid-template-columns: repeat(2, minmax(0, 1fr)); gap: 12px 28px; align-items: start }
.table { overflow-x: auto; margin: .6em 0 }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; font-size: .94em }
th, td { padding: .32em .6em; text-align: right; border-bottom: 1px solid var(--faint) }
th { color: var(--muted); font-weight: 600; vertical-align: bottom; border-color: #9aa5b1 }
tr > :first-child { text-align: left; padding-left: 0 }
td b { color: var(--robust); white-space: nowrap }
.estimate > * { display: inline-block; white-space: nowrap; margin-left: .3em }
figure { margin: .7em 0 }
figcaption { display: flex; flex-wrap: wrap; gap: .1em 1.3em; margin-bottom: .4em }
figcaption i { display: inline-block; width: 20px; margin-right: .45em; vertical-align: middle }
.line { border-top: 2px solid } .dashes { border-top: 2px dashed } .dots { border-top: 2px dotted }
.band { height: 11px; background: currentColor; opacity: .22 }
i.point, i.diamond { width: 7px; height: 7px; background: currentColor }
.point { border-radius: 50% } .diamond { transform: rotate(45deg) }
i.cross, i.plus { width: auto; font-style: normal; font-weight: 700 }
.cross::before { content: "×" } .plus::before { content: "+" }
.panels { display: grid; grid-template-columns: repeat(var(--columns), minmax(0, 1fr)); gap: 6px 10px }
img { width: 100% }
@media screen and (max-width: 700px) {
  body { padding: 16px 12px; font-size: 14px }
  th, td { padding: .3em .35em }
  .pair, .panels { grid-template-columns: minmax(0, 1fr) }
  .panels.of-4 { grid-template-columns: repeat(2, minmax(0, 1fr)) }
  img { max-width: 480px }
}
@page { margin: 15mm }
@media print {
  body { font-size: 9.5pt; padding: 0 }
  h2, h3, .part, figcaption, h2 + p, h3 + p { break-after: avoid }
  p, figure, tr, .pair, .verdict, .caution { break-inside: avoid }
  .table { overflow: visible }
}
"""
)


class Html(str):
    """Markup that is safe as it is."""


def _escaped(text: str) -> str:
    return text if isinstance(text, Html) else html.escape(printable(text.replace("\n", " ")))


def tag(name: str, /, *children: str, **attributes: str) -> Html:
    """An element. The attribute `kind` is its class."""
    pairs = "".join(f' {"class" if k == "kind" else k}="{_escaped(v)}"' for k, v in attributes.items())
    if name in ("img", "meta"):
        return Html(f"<{name}{pairs}>")
    end = "" if name in ("b", "i", "small", "span", "strong", "td", "th") else "\n"
    return Html(f"<{name}{pairs}>{''.join(map(_escaped, children))}</{name}>{end}")


def named(spec: Spec, name: str) -> str:
    """A name, with the table's header where that says more."""
    header = spec.headers[name]
    if header.casefold().startswith(name.casefold()) and not header[len(name) :][:1].isalnum():
        return header
    return tag("span", name, " ", tag("small", header))


def aside(*sentences: str) -> Html:
    return tag("p", " ".join(filter(None, sentences)), kind="aside") if any(sentences) else Html()


def caution(text: str) -> Html:
    return tag("p", tag("strong", "Warning: "), text, kind="caution")


def table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """A row of one cell is a subheading."""
    head = tag("thead", tag("tr", *(tag("th", header) for header in headers)))
    body = []
    for row in rows:
        span = {"colspan": str(len(headers))} if len(row) == 1 else {}
        body.append(tag("tr", *(tag("td", cell, **span) for cell in row)))
    return tag("div", tag("table", head, tag("tbody", *body)), kind="table")


def figure(chart: Chart, *notes: Html) -> Html:
    """The chart, with `notes` beside it if it is a single panel, and otherwise below."""
    keys = (
        tag("span", tag("i", kind=key.mark, style=f"color: {key.color}"), key.words) for key in chart.keys
    )
    images = (
        tag("img", alt=panel.words, src=Html(f"data:image/png;base64,{base64.b64encode(image).decode()}"))
        for panel, image in zip(chart.panels, chart.images(), strict=True)
    )
    is_beside = len(chart.panels) == 1 and bool(notes)
    columns = 1 if is_beside else chart.columns
    panels = tag("div", *images, kind=f"panels of-{columns}", style=f"--columns: {columns}")
    drawn = tag("figure", tag("figcaption", *keys, kind="aside"), panels)
    return tag("div", drawn, tag("div", *notes), kind="pair" if is_beside else "stack")


def document(title: str, *body: Html) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Html(_STYLE)),
    )
    return "<!DOCTYPE html>\n" + tag("html", head, tag("body", tag("h1", title), *body), lang="en")
