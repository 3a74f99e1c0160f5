"""The bar, the log, plots, data frames, and what happens without the extras."""

import logging
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

import trgpu
from tests.support import require
from trgpu._api.observers import observing


def solve(f=rosen, **options):
    return trgpu.minimize(f, rosen_der, rosen_hess_prod, [-1.2, 1], **options)


def test_silent_by_default(capsys, caplog):
    solve()
    assert capsys.readouterr() == ("", "") and not caplog.records


def test_the_bar_ends_on_the_result(capsys):
    require("tqdm")
    result = solve(progress=True, maxiter=5)
    out, err = capsys.readouterr()
    last = err.split("\r")[-1]
    assert out == "" and last.startswith("iteration 5,") and last.endswith("\n")
    assert f"f={result.fun:.8g}, |g|={result.grad_norm:.2e}" in last
    assert f"radius={result.history['radius'][-1]:.2e}, products={result.nhev}" in last


def test_the_bar_is_closed_by_an_exception(capsys):
    require("tqdm")
    with pytest.raises(ZeroDivisionError) as caught:
        solve(progress=True, callback=lambda state: 1 / (state.nit - 3))
    # The traceback still holds the bar, so this line was not ended by a finaliser.
    assert capsys.readouterr().err.endswith("\n") and caught.value.partial_result.nit == 3


def test_each_iteration_is_logged(caplog):
    with caplog.at_level(logging.INFO, logger="trgpu"):
        result = solve()
        rejected = ["rejected" in message for message in caplog.messages]
        fit = trgpu.least_squares(lambda x: [x[0] - 5, x[0] - 7], None, [0.0])
    assert rejected == list(~result.history["accepted"][1:]) and any(rejected)
    assert caplog.messages[-1].startswith(f"iteration {fit.nit}: f=1,")


@pytest.mark.parametrize("rank", [0, 1])
def test_only_rank_zero_reports_and_without_communication(rank, capsys, caplog):
    require("tqdm")
    states = []
    solve(callback=states.append, maxiter=1)
    backend_without_gather = SimpleNamespace(rank=rank)
    with (
        caplog.at_level(logging.INFO, logger="trgpu"),
        observing(backend_without_gather, None, True) as observers,
    ):
        assert not any(observer(states[0]) for observer in observers)
    assert bool(capsys.readouterr().err) == bool(caplog.records) == (rank == 0)


def test_history_is_a_data_frame():
    result = solve()
    frame = require("pandas").DataFrame(result.history)
    assert list(frame.nit) == list(range(result.nit + 1)) and frame.fun.iloc[-1] == result.fun


@pytest.mark.filterwarnings("error:.*log-scale")
def test_plot_history(tmp_path):
    require("matplotlib").use("Agg")
    pyplot = require("matplotlib.pyplot")
    results = [solve(), solve(method="newton"), solve(maxiter=0)]
    figure = trgpu.plot_history(*results)
    objective, gradient = figure.axes[:2]
    assert [line.get_label() for line in objective.lines] == ["exact (1)", "newton", "exact (3)"]
    np.testing.assert_array_equal(gradient.lines[1].get_ydata(), results[1].history["grad_norm"])
    assert objective.get_yscale() == gradient.get_yscale() == "log"
    negative = trgpu.plot_history(solve(lambda x: rosen(x) - 3))
    assert negative.axes[0].get_yscale() == "linear"
    for drawn in (figure, negative, trgpu.plot_history(solve(lambda x: np.nan))):
        drawn.savefig(tmp_path / "history.png", dpi=30)
        pyplot.close(drawn)


def test_plot_history_refuses_what_is_no_result():
    with pytest.raises(TypeError, match="at least one"):
        trgpu.plot_history()
    with pytest.raises(TypeError, match="unpack"):
        trgpu.plot_history([solve()])


@pytest.mark.parametrize(
    "module, extra, use",
    [
        ("tqdm.auto", "progress", lambda: solve(lambda x: pytest.fail("ran"), progress=True)),
        ("matplotlib.pyplot", "plot", lambda: trgpu.plot_history(solve())),
        ("torch", "torch", lambda: trgpu.from_torch(sum)),
        ("jax", "jax", lambda: trgpu.from_jax(sum)),
    ],
)
def test_a_missing_extra_is_named(module, extra, use, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install \w+, .*\.\[{extra}\]"):
        use()


def test_neither_import_nor_a_solve_loads_an_optional_library():
    script = (
        "import sys, trgpu; trgpu.minimize(lambda x: x * x, None, None, 1.0); print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "trgpu" in loaded
    assert not loaded & {"cupy", "torch", "jax", "matplotlib", "tqdm", "mpi4py", "pandas"}
