"""All defaults on the MNI152 brain with added noise, beside the best Gaussian filter."""

import numpy as np
from nilearn.datasets import load_mni152_template
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize_scalar

import sandwich_dask as sd
from bench import harness


def compare(truth: np.ndarray, noise: float) -> tuple[float, float, float, float]:
    """Our estimate of the noise and our RMSE; the best Gaussian's sigma and its RMSE."""
    y = truth + np.float32(noise) * np.random.default_rng(0).standard_normal(truth.shape, "f4")

    def error(values: np.ndarray) -> float:
        return float(np.sqrt(np.mean(np.square(values - truth), dtype=float)))

    fit = sd.fit(y)
    best = minimize_scalar(
        lambda sigma: error(gaussian_filter(y, sigma)), bounds=(0.3, 3), options={"xatol": 0.01}
    )
    return fit.sigma, error(fit.fitted()), best.x, best.fun


def run(quick: bool) -> None:
    truth = np.asarray(load_mni152_template(resolution=1).dataobj, dtype=np.float32)
    rows = []
    for noise in [0.15] if quick else [0.05, 0.1, 0.15, 0.25, 0.4]:
        sigma, ours, width, best = compare(truth, noise)
        rows.append(
            [
                noise,
                f"{sigma:.4f}",
                f"{ours:.4f}",
                f"{width:.2f}",
                f"{best:.4f}",
                f"{ours / best:.3f}",
            ]
        )
        assert ours <= 1.03 * best, f"at noise {noise} the RMSE is {ours / best:.3f} of the best"
    header = ["noise sd", "estimated", "RMSE", "best Gaussian's sigma", "its RMSE", "ratio"]
    harness.table(header, rows)
