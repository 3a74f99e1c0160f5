"""``python -m trgpu``: checks this installation on every device."""

from . import minimize
from ._tools.self_check import main

if __name__ == "__main__":
    raise SystemExit(main(minimize))
