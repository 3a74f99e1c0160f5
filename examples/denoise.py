"""Denoise a photograph of a million pixels, on a GPU if there is one.

Minimises ½‖x − y‖² + WEIGHT Σ √(‖∇x‖² + SMOOTHING²), a smoothed total variation, where y is the
photograph plus noise. The photograph, of a retina, is by Mikael Häggström (CC0) and ships with
scikit-image. Needs the extra "examples".
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from skimage import color, data, metrics

import trgpu

WEIGHT, SMOOTHING, NOISE = 0.1, 0.01, 0.1
Array = Any  # NumPy's on the CPU, CuPy's on a GPU


def slopes(image: Array) -> tuple[Array, Array]:
    """∇: the difference to the next pixel down and across, and zero at the far edges."""
    xp = trgpu.namespace(image)
    down, across = xp.zeros_like(image), xp.zeros_like(image)
    xp.subtract(image[1:], image[:-1], out=down[:-1])
    xp.subtract(image[:, 1:], image[:, :-1], out=across[:, :-1])
    return down, across


def plus_transposed_slopes(image: Array, down: Array, across: Array) -> Array:
    """image + ∇ᵀ(down, across)"""
    total = image - down
    total -= across
    total[1:] += down[:-1]
    total[:, 1:] += across[:, :-1]
    return total


class TotalVariation:
    """The objective and its derivatives, which share what they need at one point."""

    def __init__(self) -> None:
        self.x: Array = None

    def visit(self, x: Array) -> None:
        # The solver passes one unchanging array for each point, so identity is a safe key.
        if x is not self.x:
            down, across = slopes(x)
            length = trgpu.namespace(x).sqrt(down**2 + across**2 + SMOOTHING**2)
            self.x, self.variation, self.stiffness = x, length.sum(), WEIGHT / length
            self.down, self.across = down / length, across / length

    def f(self, x: Array, noisy: Array) -> Array:
        self.visit(x)
        return 0.5 * ((x - noisy) ** 2).sum() + WEIGHT * self.variation

    def grad(self, x: Array, noisy: Array) -> Array:
        self.visit(x)
        return plus_transposed_slopes(x - noisy, WEIGHT * self.down, WEIGHT * self.across)

    def hvp(self, x: Array, v: Array, noisy: Array) -> Array:
        self.visit(x)
        down, across = slopes(v)
        along = self.down * down + self.across * across
        for slope, direction in ((down, self.down), (across, self.across)):
            slope -= along * direction
            slope *= self.stiffness
        return plus_transposed_slopes(v, down, across)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000, help="the picture's side, up to 1411")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for denoised.png")
    options = parser.parse_args()

    grey = color.rgb2gray(data.retina())
    if not 2 <= options.size <= len(grey):
        parser.error(f"--size must be from 2 to {len(grey)}")
    corner = (len(grey) - options.size) // 2
    clean = grey[corner : corner + options.size, corner : corner + options.size]
    noisy = clean + NOISE * np.random.default_rng(0).standard_normal(clean.shape)

    model = TotalVariation()
    started = time.perf_counter()
    result = trgpu.minimize(
        model.f,
        model.grad,
        model.hvp,
        noisy,
        args=(noisy,),
        device="cuda",
        rtol=1e-6,
        progress=sys.stderr.isatty(),
    )
    seconds = time.perf_counter() - started

    before, after = (metrics.peak_signal_noise_ratio(clean, x) for x in (noisy, result.x))
    print(f"{result.status.name}: {result.message}")
    print(f"variables:  {noisy.size:,}")
    print(f"iterations: {result.nit} ({result.nhev} Hessian products)")
    print(f"time:       {seconds:.1f} s")
    print(f"device:     {result.device}")
    print(f"kernels:    {result.kernels}")
    print(f"PSNR:       {before:.1f} dB before, {after:.1f} dB after")

    figure, panels = plt.subplots(1, 2, figsize=(12, 6.3), layout="constrained")
    titles = (f"noisy, {before:.1f} dB", f"denoised, {after:.1f} dB")
    for panel, image, title in zip(panels, (noisy, result.x), titles, strict=True):
        panel.imshow(image, cmap="gray", vmin=0.1, vmax=0.8)
        panel.set(title=title, xticks=[], yticks=[])
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "denoised.png", dpi=150)
    print(f"picture:    {options.output / 'denoised.png'}")
    if not result.success:
        sys.exit("The solve did not converge.")


if __name__ == "__main__":
    main()
