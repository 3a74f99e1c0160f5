"""Train a softmax classifier of handwritten digits, and check it against scikit-learn's.

Minimises the cross-entropy plus ½‖W‖², as ``LogisticRegression(C=1)`` does. The digits are by
E. Alpaydin and C. Kaynak (UCI repository) and ship with scikit-learn. Needs the extra "examples".
"""

import argparse
import sys

import numpy as np
from scipy.special import logsumexp, softmax
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import trgpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1200, help="images to train on, of 1797")
    size = parser.parse_args().size
    pixels, labels = load_digits(return_X_y=True)
    if not 10 <= size < len(labels):
        parser.error(f"--size must be from 10 to {len(labels) - 1}")

    # The unknown is a 65 × 10 matrix. Its last row, the intercepts, is not penalised.
    inputs = np.column_stack([pixels / 16, np.ones(len(pixels))])
    train, targets = inputs[:size], np.eye(10)[labels[:size]]
    penalised = np.append(np.ones(64), 0)[:, None]

    def f(w: np.ndarray) -> float:
        scores = train @ w
        entropy = logsumexp(scores, axis=1).sum() - (targets * scores).sum()
        return entropy + 0.5 * (penalised * w**2).sum()

    def grad(w: np.ndarray) -> np.ndarray:
        return train.T @ (softmax(train @ w, axis=1) - targets) + penalised * w

    def hvp(w: np.ndarray, v: np.ndarray) -> np.ndarray:
        chances, change = softmax(train @ w, axis=1), train @ v
        change -= (chances * change).sum(axis=1, keepdims=True)
        return train.T @ (chances * change) + penalised * v

    print(trgpu.check_derivatives(f, grad, hvp, np.random.default_rng(0).normal(size=(65, 10))))
    result = trgpu.minimize(f, grad, hvp, np.zeros((65, 10)), gtol=1e-7)
    print(f"{result.status.name} in {result.nit} iterations and {result.nhev} products")
    guesses = (inputs[size:] @ result.x).argmax(axis=1)
    print(f"accuracy on {len(guesses)} unseen images: {np.mean(guesses == labels[size:]):.1%}")

    peer = LogisticRegression(solver="newton-cg", tol=1e-9).fit(train[:, :-1], labels[:size])
    difference = abs(result.x[:-1] - peer.coef_.T).max()
    print(f"largest difference from scikit-learn's coefficients: {difference:.1e}")
    if not (result.success and difference < 1e-4):
        sys.exit("The two fits disagree.")


if __name__ == "__main__":
    main()
