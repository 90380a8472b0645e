import re
import runpy
from contextlib import chdir

import pytest

from tests.manual import PAGES, ROOT, run
from tests.support import MODULES

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.filterwarnings("error::skid.IdentifiabilityWarning")
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@each_page
def test_every_block_prints_what_the_page_shows(page, tmp_path):
    for block, printed in run(page, tmp_path):
        shown = block[2] or ""
        assert NUMBER.sub(" ", printed).split() == NUMBER.sub(" ", shown).split()
        found, expected = ([float(n) for n in NUMBER.findall(text)] for text in (printed, shown))
        assert found == pytest.approx(expected, rel=0.02, abs=1e-6)


@each_page
def test_links_and_pictures_exist(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split()
    assert {name for module in MODULES for name in module.__all__} <= {
        word.strip("`,") for word in reference
    }


def test_the_quickstart(tmp_path, capsys):
    with chdir(tmp_path):
        runpy.run_path(ROOT / "docs" / "examples" / "quickstart.py")
    expar, linear = map(float, re.findall(r"([\d.]+)  \(lags", capsys.readouterr().out))
    assert expar < linear
    assert (tmp_path / "sunspots.png").stat().st_size > 10_000
