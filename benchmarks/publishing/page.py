"""Writes the stored results into the manual, between its marks: `python -m benchmarks.publish`."""

from pathlib import Path

import click

from benchmarks.publishing import scripts
from benchmarks.publishing.briefs import brief
from benchmarks.publishing.by_problem import by_problem
from benchmarks.publishing.comparisons import (
    against_baselines,
    against_botorch,
    botorch_summary,
    interval_coverage,
    papers_claims,
    wrong_basins,
)
from benchmarks.publishing.experiments import TABLES
from benchmarks.publishing.full_tables import full_table
from benchmarks.publishing.order import in_order
from benchmarks.publishing.phrases import paragraphs
from benchmarks.publishing.planning import as_ablations
from benchmarks.publishing.plots import plot_against_botorch, plot_convergence
from benchmarks.publishing.provenance import not_stored, provenance
from benchmarks.publishing.readme import headlines, limits
from benchmarks.records import HERE, RESULTS
from benchmarks.suites import SUITES

DOCS, README = HERE.parent / "docs" / "reference", HERE.parent / "README.md"
_FOLDER = click.Path(file_okay=False, path_type=Path)


def _suite_block(suite: str, folder: Path) -> str:
    if not (results := in_order(suite, folder)):
        return not_stored(f"python -m benchmarks {suite}")
    if suite == "rules":
        # A rule that `suggest` shares is measured on many seeds much sooner in a batch.
        batched = as_ablations(in_order("expectation", folder) + in_order("environment", folder))
        return paragraphs(brief(suite, results + batched), provenance(results))
    if suite not in SUITES:
        return paragraphs(brief(suite, results), provenance(results))
    image = f"![Convergence in the {suite} suite](images/{suite}.png)"
    return paragraphs(by_problem(suite, results), image, provenance(results))


def _blocks(folder: Path) -> dict[str, str]:
    return {
        "speed": scripts.speed_block(folder),
        "botorch": paragraphs(botorch_summary(folder), against_botorch(folder)),
        "baselines": paragraphs(against_baselines(folder), wrong_basins(folder)),
        "papers": papers_claims(folder),
        "intervals": interval_coverage(folder),
        "piston": scripts.piston_block(folder),
        "published_walk": scripts.published_walk_block(folder),
        "targets": scripts.targets_block(folder),
        "learnt_noise": scripts.learnt_noise_block(folder),
        **{suite: _suite_block(suite, folder) for suite in (*SUITES, *TABLES)},
    }


def _marks(name: str) -> tuple[str, str]:
    return f"<!-- begin {name} -->", f"<!-- end {name} -->"


def _with_block(page: Path, text: str, name: str, block: str) -> str:
    begin, end = _marks(name)
    if text.count(begin) != 1 or text.count(end) != 1 or text.index(end) < text.index(begin):
        raise click.ClickException(f"{page} must have {begin} once, followed once by {end}.")
    return f"{text.partition(begin)[0]}{begin}\n\n{block}\n\n{end}{text.partition(end)[2]}"


def written(results: Path, docs: Path, readme: Path | None) -> dict[Path, str]:
    """The text that each page should have. Results that have no marks yet get a section of results.md."""
    pages = {docs / "results.md": "# Results\n"}
    pages |= {page: page.read_text(encoding="utf-8") for page in docs.glob("results*.md")}
    for name, block in _blocks(results).items():
        page = next((page for page, text in pages.items() if any(m in text for m in _marks(name))), None)
        if page is None:
            if block.startswith("No results are stored"):
                continue
            page = docs / "results.md"
            pages[page] += "\n## {}\n\n{}\n{}\n".format(name.replace("_", " ").capitalize(), *_marks(name))
        pages[page] = _with_block(page, pages[page], name, block)
    if readme:
        text = _with_block(readme, readme.read_text(encoding="utf-8"), "headlines", headlines(results))
        pages[readme] = _with_block(readme, text, "limits", limits(results))
    return pages


def _draw(results: Path, images: Path) -> None:
    plot_against_botorch(results, images / "against_botorch.png")
    for suite in SUITES:
        if stored := in_order(suite, results):
            plot_convergence(suite, stored, images / f"{suite}.png")
        else:
            (images / f"{suite}.png").unlink(missing_ok=True)


def _in_full(suite: str, folder: Path) -> str:
    if not (results := in_order(suite, folder)):
        return not_stored(f"python -m benchmarks {suite}")
    table = full_table(suite, results) if suite in SUITES else TABLES[suite](results)
    origins = (f"{r['command']}  # at {r.get('revision') or 'an unrecorded revision'}" for r in results)
    return paragraphs(table, "\n".join(origins))


@click.command()
@click.option("--results", type=_FOLDER, default=RESULTS)
@click.option("--docs", type=_FOLDER, help="Another folder of pages. The README is then left alone.")
@click.option(
    "--full",
    type=click.Choice([*SUITES, *TABLES]),
    help="Write nothing, and print this suite's full table, with each row's command and revision.",
)
def main(results: Path, docs: Path | None, full: str | None = None) -> None:
    """Regenerate the marked blocks of results*.md and the README, and their plots. Other text is kept."""
    if full:
        click.echo(_in_full(full, results))
        return
    docs = docs or DOCS
    pages = written(results, docs, README if docs == DOCS else None)
    docs.mkdir(parents=True, exist_ok=True)
    _draw(results, docs / "images")
    for page, text in pages.items():
        page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main(prog_name="python -m benchmarks.publish")
