"""Runs each example as a script, at a small size, and checks what it prints and draws."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq, curve_fit

import trgpu
from tests.cuda.emulated import emulated_gpu
from tests.support import require

EXAMPLES = Path(__file__).parent.parent / "examples"
pytestmark = pytest.mark.filterwarnings("ignore::trgpu.DeviceFallbackWarning")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    require("skimage"), require("sklearn"), require("matplotlib").use("Agg")
    pyplot = require("matplotlib.pyplot")
    monkeypatch.chdir(tmp_path)

    def run_script(name, *options, picture=None):
        output = [] if picture is None else ["--output", "new/folder"]
        monkeypatch.setattr(sys, "argv", [name, *map(str, options), *output])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        if picture is not None:
            assert pyplot.imread(tmp_path / "new/folder" / picture).std() > 0.05
        return capsys.readouterr().out

    yield run_script
    pyplot.close("all")


def numbers(pattern, text):
    return np.array(re.findall(pattern, text), dtype=float)


def test_denoise(run):
    text = run("denoise", "--size", 100, picture="denoised.png")
    before, after = numbers(r"([\d.]+) dB", text)
    assert after > before + 10
    assert re.search(r"iterations: +\d+.*time: .*device: +\w+.*kernels: +\w+", text, re.DOTALL)


def test_denoise_fails_unless_it_converges(run, monkeypatch):
    minimize = trgpu.minimize
    monkeypatch.setattr(trgpu, "minimize", lambda *a, **k: minimize(*a, **k, maxiter=1))
    with pytest.raises(SystemExit, match="did not converge"):
        run("denoise", "--size", 20)


def test_denoise_has_right_derivatives_and_needs_no_change_for_cupy(run):
    model = runpy.run_path(str(EXAMPLES / "denoise.py"))["TotalVariation"]()
    x, noisy = np.random.default_rng(0).uniform(size=(2, 5, 6))
    assert trgpu.check_derivatives(model.f, model.grad, model.hvp, x, args=(noisy,)).ok
    with emulated_gpu():
        assert "cuda:0" in run("denoise", "--size", 16)


def test_deblur(run):
    text = run("deblur", "--size", 128, picture="deblurred.png")
    blurred, unbounded, bounded = numbers(r"relative error, .*: ([\d.]+)", text)
    assert bounded < unbounded < blurred and " 0% of pixels negative" in text


def test_learn_penalty(run):
    require("torch")
    text = run("learn_penalty", "--size", 48, "--steps", 12, picture="learn_penalty.png")
    noisy, first, learned = numbers(r"([\d.]+) dB", text)
    assert noisy < first < learned - 3


def test_hanging_chain(run):
    text = run("hanging_chain", "--links", 100, picture="hanging_chain.png")
    free, draped = numbers(r"mean height (\S+)", text)
    lowest = numbers(r"lowest point (\S+),", text)[0]
    # The catenary of length 3.2 between x = −1 and 1.
    a = brentq(lambda a: 2 * a * np.sinh(1 / a) - 3.2, 0.1, 10)
    assert lowest == pytest.approx(a - a * np.cosh(1 / a), abs=1e-3) and free < draped


def test_mri(run):
    text = run("mri", "--size", 64, picture="mri.png")
    zero_filled, reconstructed = numbers(r"relative error, .*: ([\d.]+)", text)
    assert reconstructed < zero_filled / 2 and "wrong" not in text


def test_classifier(run):
    text = run("classifier", "--size", 200)
    assert numbers(r"coefficients: (\S+)", text) < 1e-5 and "wrong" not in text


def test_torch_model(run):
    require("torch")
    text = run("torch_model", "--size", 5, picture="training.png")
    assert numbers(r"([\d.]+)%", text) > 80


def test_curve_fit_agrees_with_scipys(run):
    text = run("curve_fit", picture="curve_fit.png")
    features, y = require("sklearn.datasets").load_diabetes(return_X_y=True, scaled=False)
    values, covariance = curve_fit(
        lambda t, a, b, c: a / (1 + np.exp((b - t) / c)), features[:, 2], y, [300, 25, 5]
    )
    expected = np.column_stack([values, np.sqrt(covariance.diagonal())])
    np.testing.assert_allclose(numbers(r"(\S+) ± (\S+)", text), expected, rtol=3e-3)


def test_linear_fit(run):
    text = run("linear_fit", "--size", 30, picture="linear_fit.png")
    gauss_newton, *descents = numbers(r"relative error (\S+)", text)
    assert gauss_newton < 1e-12 and len(descents) == 2 and all(1e-3 < e < 0.5 for e in descents)


def test_pose_graph(run):
    text = run("pose_graph", "--size", 600, picture="pose_graph.png")
    odometry, fitted = numbers(r"mean error, .*: ([\d.]+)", text)
    assert fitted < odometry / 3


def test_many_curves(run):
    text = run("many_curves", "--size", 50)
    ((poor, others),) = numbers(r"steps: (\d+) .* most (\d+)", text)
    assert others < 0.6 * poor and numbers(r"difference: (\S+)", text) < 1e-5


def test_compare_steps(run):
    values = numbers(r"m = (-[\d.]+)", run("compare_steps", picture="steps.png"))
    assert len(values) == 5 and values[0] == values.max() and values[-1] == values.min()
