"""A quick sample of the generated problems. ``bench/test_verdicts.py`` runs 2,000."""

import numpy as np
import pytest

from tests.verdicts.cases import make_case
from tests.verdicts.oracle import Promise, judge

SAMPLE = range(130)


@pytest.mark.parametrize("seed", SAMPLE)
def test_the_verdict_is_right(seed):
    verdict = judge(seed)
    assert verdict.breach is None, make_case(seed)
    assert verdict.status == 0 or not verdict.is_solvable, (str(make_case(seed)), verdict)


@pytest.mark.parametrize("seed", SAMPLE[:60])
def test_the_oracle_tells_the_solution_from_a_distant_start(seed):
    case = make_case(seed)
    solution = case.solution.astype(case.dtype)
    promise = Promise(case, solution)
    assert case.tail or promise.breach(solution) is None
    if case.start_kind == "very far" and case.singular_values.min() > 0.01:
        assert promise.breach(np.maximum(case.start, (case.bounds or [-np.inf])[0]))
