"""The API reference says what the code does."""

import re
import runpy
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def test_the_reference_is_up_to_date():
    made = runpy.run_path(str(DOCS / "make_api.py"))["page"]()
    assert (DOCS / "api.md").read_text(encoding="utf-8") == made, "run python docs/make_api.py"


def test_no_public_argument_is_typed_any():
    assert not re.findall(r"\w+: Any\b", (DOCS / "api.md").read_text(encoding="utf-8"))
