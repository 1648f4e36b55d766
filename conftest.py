import pytest

import ivotr


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace["ivotr"] = ivotr
