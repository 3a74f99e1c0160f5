"""Reconstruct a complex MRI image from a fifth of its Fourier coefficients.

Minimises ½‖M Fz − y‖² + WEIGHT Σ √(|∇z|² + SMOOTHING²), a smoothed total variation. The gradient is
∂f/∂Re z + i ∂f/∂Im z, so it is written with adjoints just as for a real image. The phantom is Shepp
and Logan's, and ships with scikit-image. Needs the extra "examples".
"""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import fft
from skimage import data, transform

import trgpu

SAMPLED, NOISE, WEIGHT, SMOOTHING = 0.2, 0.005, 0.003, 0.005


def slopes(z: np.ndarray) -> np.ndarray:
    return np.stack([np.roll(z, -1, axis) - z for axis in (0, 1)])


def slopes_adjoint(field: np.ndarray) -> np.ndarray:
    return sum(np.roll(part, 1, axis) - part for axis, part in enumerate(field))


def lengths(field: np.ndarray) -> np.ndarray:
    return np.sqrt((abs(field) ** 2).sum(axis=0) + SMOOTHING**2)


def f(z: np.ndarray, mask: np.ndarray, measured: np.ndarray) -> float:
    misfit = mask * fft.fft2(z, norm="ortho") - measured
    return 0.5 * (abs(misfit) ** 2).sum() + WEIGHT * lengths(slopes(z)).sum()


def grad(z: np.ndarray, mask: np.ndarray, measured: np.ndarray) -> np.ndarray:
    misfit, field = mask * fft.fft2(z, norm="ortho") - measured, slopes(z)
    return fft.ifft2(misfit, norm="ortho") + WEIGHT * slopes_adjoint(field / lengths(field))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256, help="the image's side")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for mri.png")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    if options.size < 16:
        parser.error("--size must be at least 16")

    shape, side = (options.size, options.size), np.linspace(-1, 1, options.size)
    phase = np.exp(1j * (2 * side[:, None] ** 2 + side))
    truth = transform.resize(data.shepp_logan_phantom(), shape, order=0) * phase
    # Low frequencies are the likeliest to be measured.
    frequency = np.hypot(*np.meshgrid(*[fft.fftfreq(options.size)] * 2))
    draws = rng.random(shape) * (frequency + 0.01) ** 1.5
    mask = (draws <= np.quantile(draws, SAMPLED)) | (frequency == 0)
    noise = NOISE * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape))
    measured = mask * (fft.fft2(truth, norm="ortho") + noise)

    zero_filled = fft.ifft2(measured, norm="ortho")
    print(trgpu.check_derivatives(f, grad, None, zero_filled, args=(mask, measured)))
    result = trgpu.minimize(f, grad, None, zero_filled, args=(mask, measured), rtol=1e-4)
    if not result.success:
        sys.exit(result.message)

    figure, panels = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
    images = {f"{SAMPLED:.0%} of the data, zero-filled": zero_filled, "reconstructed": result.x}
    for panel, (name, image) in zip(panels, images.items(), strict=False):
        error = np.linalg.norm(image - truth) / np.linalg.norm(truth)
        print(f"relative error, {name}: {error:.3f}")
        panel.imshow(abs(image), cmap="gray", vmin=0, vmax=0.6)
        panel.set(title=name, xticks=[], yticks=[])
    angle = np.where(abs(result.x) > 0.05, np.angle(result.x), np.nan)
    panels[2].imshow(angle, cmap="twilight", vmin=-np.pi, vmax=np.pi)
    panels[2].set(title="its phase", xticks=[], yticks=[])
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "mri.png", dpi=90)
    print(f"picture: {options.output / 'mri.png'}")


if __name__ == "__main__":
    main()
