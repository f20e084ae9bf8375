import re

import pytest

from tests.support.environment import REPOSITORY


@pytest.mark.parametrize("page", ["continuations.md", "positioning.md"])
def test_the_worked_example_and_its_assertions_hold(page):
    text = (REPOSITORY / "docs" / page).read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert "assert " in example
    exec(example, {})
