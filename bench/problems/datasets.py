"""Real data that scikit-image and scikit-learn install with themselves. Nothing is downloaded."""

import numpy as np


def _grey(name: str) -> np.ndarray:
    from skimage import color, data, util

    image = util.img_as_float(getattr(data, name)())
    return color.rgb2gray(image) if image.ndim == 3 else image


def photograph(side: int, name: str = "retina") -> np.ndarray:
    """A grey square from the middle of an image, mirrored outwards if need be."""
    grey = _grey(name)
    grey = np.pad(grey, max(0, (side - min(grey.shape) + 1) // 2), mode="reflect")
    top, left = ((length - side) // 2 for length in grey.shape)
    return grey[top : top + side, left : left + side].copy()


def thumbnail(side: int, name: str) -> np.ndarray:
    """The whole of an image in grey, resampled to a square."""
    from skimage import transform

    return transform.resize(_grey(name), (side, side))


def colours(count: int, name: str) -> np.ndarray:
    """Pixels drawn at random from a colour image, as rows of red, green and blue in [0, 1]."""
    from skimage import data, util

    pixels = util.img_as_float(getattr(data, name)()).reshape(-1, 3)
    return np.random.default_rng(0).choice(pixels, count, replace=False)


def digits(count: int = 1797) -> tuple[np.ndarray, np.ndarray]:
    """Handwritten digits as rows of 64 greys in [0, 1], and their labels.

    There are 1797. Any more are copies, each moved by up to a pixel.
    """
    from scipy import ndimage
    from sklearn.datasets import load_digits

    originals = load_digits()
    images = originals.images / 16
    moves = np.random.default_rng(0).uniform(-1, 1, ((count - 1) // len(images), 2))
    copies = [ndimage.shift(images, (0, *move), order=1, mode="grid-constant") for move in moves]
    pixels = np.concatenate([images, *copies])[:count].reshape(count, -1)
    return pixels, np.resize(originals.target, count)
