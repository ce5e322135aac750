import combinations
import pytest
from examples import ROOT


@pytest.mark.parametrize("entry_point", combinations.DRIVERS)
def test_every_pair_of_features_works_raises_or_warns(entry_point, in_process_ray):
    assert combinations.problems(entry_point, combinations.DRIVERS[entry_point]) == {}


def test_the_manual_shows_the_tables_that_are_tested():
    page = (ROOT / "docs" / "choosing.md").read_text(encoding="utf-8")
    for table in combinations.tables():
        assert table in page, "paste in what `python tests/combinations.py` prints"
