"""scripts/reference.py, which knows what is public."""

from runpy import run_path
from types import SimpleNamespace

from support.folders import CHECKOUT

reference = SimpleNamespace(**run_path(str(CHECKOUT / "scripts" / "reference.py")))
