"""Other methods, which take pixels (pixel, band) and spectra (spectrum, band).

Some are other people's packages: pip install spams-bin scikit-learn && pip install --no-deps mesma
"""

from typing import Any

import numpy as np

from benchmarks.timing import seconds_of
from scene_unmix.evaluate.demo import per_pixel_nnls

_DRAWS, _DRAWN = 20, 30  # as NASA's EMIT mission runs it
_TRAINING = 1000  # mixtures


def spams_seconds(pixels: np.ndarray, spectra: np.ndarray, threads: int, most: int | None = None) -> float:
    """Its non-negative least squares, with the faster of the two precisions.

    With `most`, the time for that many evenly spaced pixels is scaled up.
    """
    import spams

    def seconds(some: np.ndarray, kind: type) -> float:
        data, library = np.asfortranarray(some.T, kind), np.asfortranarray(spectra.T, kind)
        return seconds_of(lambda: spams.lasso(data, D=library, pos=True, lambda1=0, numThreads=threads))

    some = pixels[:: len(pixels) // most] if most else pixels
    kind = min((np.float32, np.float64), key=lambda kind: seconds(some[: len(some) // 10], kind))
    return seconds(some, kind) * len(pixels) / len(some)


def as_cover(abundance: np.ndarray, codes: np.ndarray) -> np.ndarray:
    sums = abundance @ np.eye(codes.max() + 1)[codes]
    return sums / np.maximum(sums.sum(axis=1, keepdims=True), 1e-12)


def nnls_cover(pixels: np.ndarray, spectra: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return as_cover(per_pixel_nnls(pixels[None], spectra)[0], codes)


def fcls_cover(pixels: np.ndarray, spectra: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Fully constrained least squares: one more band, far brighter than the rest, holds the total at 1."""
    bright = 1000 * np.abs(spectra).max() * np.sqrt(spectra.shape[1])
    pixels, spectra = (np.pad(rows, ((0, 0), (0, 1)), constant_values=bright) for rows in (pixels, spectra))
    return nnls_cover(pixels, spectra, codes)


def _regression_cover(model: Any, pixels: np.ndarray, spectra: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Trained on the spectra and on synthetic mixtures of two or three classes, as in EnMAP-Box."""
    rng, classes = np.random.default_rng(0), np.eye(codes.max() + 1)
    rows = rng.choice(len(codes), (_TRAINING, 3), p=1 / (len(classes) * np.bincount(codes)[codes]))
    shares = rng.exponential(size=rows.shape)
    shares[::2, 2] = 0
    shares /= shares.sum(axis=1, keepdims=True)
    known, cover = (np.r_[np.einsum("np,npb->nb", shares, of[rows]), of] for of in (spectra, classes[codes]))
    centre, spread = known.mean(axis=0), known.std(axis=0) * np.sqrt(known.shape[1])
    found = model.fit((known - centre) / spread, cover).predict((pixels - centre) / spread)
    return as_cover(np.maximum(found, 0), np.arange(len(classes)))


def kernel_cover(pixels: np.ndarray, spectra: np.ndarray, codes: np.ndarray) -> np.ndarray:
    from sklearn.kernel_ridge import KernelRidge
    from sklearn.model_selection import GridSearchCV, KFold

    tried = {"gamma": [0.01, 0.1, 1, 10], "alpha": [1e-3, 0.03, 1]}
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(KernelRidge(kernel="rbf"), tried, scoring="neg_mean_absolute_error", cv=folds)
    return _regression_cover(search, pixels, spectra, codes)


def forest_cover(pixels: np.ndarray, spectra: np.ndarray, codes: np.ndarray) -> np.ndarray:
    from sklearn.ensemble import RandomForestRegressor

    return _regression_cover(
        RandomForestRegressor(60, max_features="sqrt", random_state=0), pixels, spectra, codes
    )


def emit_cover(pixels: np.ndarray, spectra: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The mean over random draws from each class, with every spectrum brought to one brightness."""
    rng, shapes = np.random.default_rng(0), spectra / np.linalg.norm(spectra, axis=1, keepdims=True)
    draws, total = _DRAWS if np.bincount(codes).max() > _DRAWN else 1, 0
    for _ in range(draws):
        order = rng.permutation(len(codes))
        rows = np.concatenate([order[codes[order] == code][:_DRAWN] for code in np.unique(codes)])
        total = total + nnls_cover(pixels, shapes[rows], codes[rows])
    return total / draws


def mesma_cover(pixels: np.ndarray, spectra: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Models of one and of two spectra with shade, with no limit but that no fraction is under -0.05."""
    from mesma.core.mesma import MesmaCore, MesmaModels

    models = MesmaModels()
    models.setup(np.array([f"{code:04}" for code in codes]))
    top = max(pixels.max(), spectra.max())  # It refuses values above 1.
    _, fractions, _, _ = MesmaCore(n_cores=1).execute(
        (pixels.T[:, :, None] / top).astype(np.float32),
        (spectra.T / top).astype(np.float32),
        models.return_look_up_table(),
        models.em_per_class,
        constraints=[-0.05, *[-9999] * 6],
        log=lambda *args, **kwargs: None,
    )
    return as_cover(np.maximum(fractions[:-1, :, 0].T, 0), np.arange(codes.max() + 1))
