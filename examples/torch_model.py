"""Train a small PyTorch network on handwritten digits, with no derivative written by hand.

The digits are by E. Alpaydin and C. Kaynak (UCI repository) and ship with scikit-learn. Needs the
extras "examples" and "torch".
"""

import argparse
import sys
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import nn

import trgpu

TRAINING_IMAGES, WEIGHT_DECAY = 1200, 1e-3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=16, help="hidden units")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for training.png")
    options = parser.parse_args()
    if options.size < 1:
        parser.error("--size must be at least 1")

    digits = load_digits()
    images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
    torch.manual_seed(0)
    # Newton's method wants a smooth loss, so the activation is tanh and not ReLU.
    model = nn.Sequential(nn.Linear(64, options.size), nn.Tanh(), nn.Linear(options.size, 10))

    def loss() -> torch.Tensor:
        scores = model(images[:TRAINING_IMAGES])
        entropy = nn.functional.cross_entropy(scores, labels[:TRAINING_IMAGES])
        return entropy + 0.5 * WEIGHT_DECAY * sum(p.square().sum() for p in model.parameters())

    result = trgpu.minimize_parameters(loss, model, gtol=1e-4, progress=sys.stderr.isatty())
    print(result.message)

    right = model(images[TRAINING_IMAGES:]).argmax(dim=1) == labels[TRAINING_IMAGES:]
    print(f"accuracy on {len(right)} unseen images: {right.float().mean():.1%}")
    options.output.mkdir(parents=True, exist_ok=True)
    trgpu.plot_history(result).savefig(options.output / "training.png")
    print(f"picture: {options.output / 'training.png'}")
    if not result.success:
        sys.exit("The solve did not converge.")


if __name__ == "__main__":
    main()
