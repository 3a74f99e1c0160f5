"""Learn the weights of a denoiser's penalty, by gradient descent through `trgpu.argmin`.

The denoiser minimises ½‖x − y‖² + Σ wₖ ρ(Dₖx), where each Dₖ is a difference in one direction and ρ
is a smoothed absolute value. The weights are trained on one part of a photograph, and judged on
another. The photograph is by Lav Varshney (CC0), and ships with scikit-image.
Needs the extras "examples" and "torch".
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from skimage import data

import trgpu

NOISE, SMOOTHING = 0.1, 0.01
DIRECTIONS = ("down", "across", "diagonal", "antidiagonal")


def energy(x: torch.Tensor, noisy: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    steps = x.diff(dim=0), x.diff(dim=1), x[1:, 1:] - x[:-1, :-1], x[1:, :-1] - x[:-1, 1:]
    penalties = torch.stack([(step.square() + SMOOTHING**2).sqrt().sum() for step in steps])
    return (x - noisy).square().sum() / 2 + weights @ penalties


def psnr(image: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    return -10 * (image - truth).square().mean().log10()


def train(
    clean: torch.Tensor, noisy: torch.Tensor, weights: torch.Tensor, steps: int
) -> tuple[torch.Tensor, list[list[float]]]:
    """The weights, and their values at each step. Their logarithms are what is trained."""
    logs, history = weights.log().requires_grad_(), []
    optimiser, warm_start, x = torch.optim.Adam([logs], 0.25, (0.6, 0.9)), trgpu.WarmStart(), noisy
    for _ in range(steps):
        history.append(logs.exp().tolist())
        x = trgpu.argmin(energy, x, args=(noisy, logs.exp()), warm_start=warm_start)
        optimiser.zero_grad()
        (-psnr(x, clean)).backward()
        optimiser.step()
    return logs.detach().exp(), history


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=160, help="each part's side, up to 200")
    parser.add_argument("--steps", type=int, default=30, help="steps of gradient descent")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the picture")
    options = parser.parse_args()
    if not 8 <= options.size <= 200:
        parser.error("--size must be from 8 to 200")

    torch.manual_seed(0)
    photograph, side = torch.tensor(data.camera() / 255), options.size
    training, clean = (photograph[top : top + side, 170 : 170 + side] for top in (300, 70))
    seen, noisy = (part + NOISE * torch.randn_like(part) for part in (training, clean))
    first = torch.full((4,), 0.003, dtype=torch.float64)
    learned, history = train(training, seen, first, options.steps)

    pictures = {"noisy": noisy}
    for name, weights in (("first weights", first), ("learned weights", learned)):
        pictures[name] = trgpu.argmin(energy, noisy, args=(noisy, weights))
    figure, (*panels, curves) = plt.subplots(1, 4, figsize=(13, 3.5), layout="constrained")
    for panel, (name, image) in zip(panels, pictures.items(), strict=True):
        panel.imshow(image.numpy(), cmap="gray", vmin=0, vmax=1)
        panel.set(title=f"{name}: {psnr(image, clean):.1f} dB", xticks=[], yticks=[])
        print(panel.get_title())
    curves.semilogy(history, label=DIRECTIONS)
    curves.set(title="the weights, trained on another part", xlabel="step")
    curves.legend()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "learn_penalty.png", dpi=80)
    print(f"picture: {options.output / 'learn_penalty.png'}")


if __name__ == "__main__":
    main()
