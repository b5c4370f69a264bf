"""The manual's code runs, and the manual names exactly what is public."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from references import ROOT

import symgen as package
from symgen import Likelihood, Model, generic

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.xdist_group("numba")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_the_code_on_a_page_runs(page, symgen, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    monkeypatch.syspath_prepend(tmp_path)
    names = {}
    for language, text in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if language == "toml":
            Path(text.split()[1]).write_text(text, "utf-8")
        elif language == "python":
            exec(text, names)
        elif language == "console":
            for line in text.replace("\\\n", "").splitlines():
                assert symgen(*shlex.split(line.removeprefix("$ symgen"))).exit_code == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r'(?:\]\(|src=")([\w./-]+)(?:#[\w-]+)?[)"]', page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_public_name_is_in_the_manual():
    model = Model(drift="mu", diffusion=1, lower=-1, upper=1, x0=0, t_max=2, parameters={"mu": 0})
    solver, report = model.compile(gradients=True), model.check()
    like = Likelihood(model, [0.5, 0.7, 1.2], [1, 0, 1], target="numpy")
    objects = [
        model,
        model.derive(),
        report,
        report.findings[0],
        solver,
        solver.solve(),
        solver.joint(),
        solver.gradient(),
    ]
    objects += [like, like.fit({"mu": (-2, 2)}, starts=1), package, generic]
    manual = "".join(
        (ROOT / "docs" / name).read_text("utf-8") for name in ("python.md", "checking.md", "fitting.md")
    )
    public = {name for each in objects for name in dir(each) if not name.startswith("_")}
    assert public - set(re.findall(r"`(\w+)", manual)) == set()
    assert [path for path in (ROOT / "symgen").rglob("*.py") if not path.name.startswith("_")] == []


def test_the_readme_quotes_real_generated_code(tmp_path):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL))
    (tmp_path / "model.toml").write_text(blocks["toml"], "utf-8")
    module = Model.from_file(tmp_path / "model.toml").generate(tmp_path / "quoted.py").read_text("utf-8")
    for function in blocks["py"].split("\n\n\n"):
        assert function in module
