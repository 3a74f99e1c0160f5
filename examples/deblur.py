"""Sharpen a blurred picture of galaxies, knowing that no pixel can be negative.

Minimises ½‖Kx − y‖² + ½ DAMPING ‖x‖² for a Gaussian blur K, with and without the bound x ≥ 0. The
picture, the Hubble eXtreme Deep Field, is by NASA (public domain) and ships with scikit-image.
Needs the extra "examples".
"""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import fft
from skimage import color, data

import trgpu

BLUR_PIXELS, NOISE, DAMPING = 2.5, 0.005, 1e-3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=320, help="the picture's side, up to 872")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for deblurred.png")
    options = parser.parse_args()

    grey = color.rgb2gray(data.hubble_deep_field())
    if not 16 <= options.size <= len(grey):
        parser.error(f"--size must be from 16 to {len(grey)}")
    # With its background taken off, most of the sky is black.
    sky = (grey - np.quantile(grey, 0.75)).clip(0)[: options.size, : options.size]
    frequency_squared = fft.fftfreq(options.size)[:, None] ** 2 + fft.rfftfreq(options.size) ** 2
    blur = np.exp(-2 * (np.pi * BLUR_PIXELS) ** 2 * frequency_squared)

    def filtered(image: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return fft.irfft2(gain * fft.rfft2(image), image.shape)

    seen = filtered(sky, blur) + NOISE * np.random.default_rng(0).standard_normal(sky.shape)

    def f_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        misfit = filtered(x, blur) - seen
        value = 0.5 * (misfit**2).sum() + 0.5 * DAMPING * (x**2).sum()
        return value, filtered(misfit, blur) + DAMPING * x

    def hvp(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        return filtered(v, blur**2 + DAMPING)

    pictures = {"true": sky, "blurred and noisy": seen}
    for name, bounds in (("unbounded", None), ("non-negative", (0, None))):
        result = trgpu.minimize(f_and_grad, True, hvp, seen, bounds=bounds, rtol=1e-5)
        if not result.success:
            sys.exit(result.message)
        pictures[name] = result.x
        print(
            f"{name}: {result.nit} iterations, {result.nhev} products, "
            f"{np.mean(result.x < 0):.0%} of pixels negative, {np.mean(result.x == 0):.0%} zero"
        )

    figure, panels = plt.subplots(2, 2, figsize=(9, 9.4), layout="constrained")
    for panel, (name, image) in zip(panels.flat, pictures.items(), strict=True):
        error = np.linalg.norm(image - sky) / np.linalg.norm(sky)
        panel.imshow(image, cmap="gray", vmin=-0.05, vmax=0.6)
        panel.set(title=f"{name}, error {error:.1%}" if error else name, xticks=[], yticks=[])
        if error:
            print(f"relative error, {name}: {error:.3f}")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "deblurred.png")
    print(f"picture: {options.output / 'deblurred.png'}")


if __name__ == "__main__":
    main()
