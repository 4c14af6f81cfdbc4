"""The notebooks, the demo, and the examples in the README and the manual all run."""

import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
TUTORIALS = ROOT / "tutorials"
TOPICS = "expected-value worst-case environment adversarial-surrogate target commands problems"
PAGES = ["README.md", *(f"docs/{name}.md" for name in TOPICS.split())]


@pytest.mark.parametrize("path", sorted(TUTORIALS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": TUTORIALS}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_demos_robust_setting_truly_beats_its_nominal_one():
    printed = subprocess.run(
        [sys.executable, TUTORIALS / "demo.py"], capture_output=True, text=True, check=True
    ).stdout
    robust, nominal = map(float, re.search(r"true \(ms\) +(\S+) +(\S+)", printed).groups())
    least = float(re.search(r"least possible is (\S+)", printed)[1])
    assert robust < nominal and robust < 1.15 * least


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_python_examples_run(page, tmp_path, monkeypatch):
    text = (ROOT / page).read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    for spec in re.findall(r"```toml\n(.*?)```", text, re.DOTALL)[:1]:
        Path("study.toml").write_text(spec, encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert examples
    exec("\n".join(examples), {})


def test_every_link_in_the_manual_leads_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        text = page.read_text(encoding="utf-8")
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", line).lower().replace(" ", "-") for line in headings]
                assert anchor in anchors, f"{page.name} links to {target}#{anchor}"
