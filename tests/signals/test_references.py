import pytest

from tests.support.reference_atoms import REFERENCES


@pytest.mark.parametrize("name", REFERENCES)
def test_the_simulators_agree_with_other_programs(public_data, name):
    assert REFERENCES[name](public_data) < 1e-4
