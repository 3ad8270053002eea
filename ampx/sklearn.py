"""scikit-learn estimators: `AMPRegressor` and `AMPCoder`."""

import warnings
from typing import Any, Self

import numpy as np

try:
    from sklearn import base
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_array
    from sklearn.utils.validation import check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise ImportError(
        "ampx.sklearn needs scikit-learn: install it, or the 'sklearn' extra of ampx-solver"
    ) from error

from ampx._api import check
from ampx._api.prior import Prior
from ampx._api.result import Result
from ampx._api.solve import collect_parameters, solve_quietly
from ampx._base.records import Array
from ampx._base.status import Status, describe_trouble

__all__ = ["AMPCoder", "AMPRegressor"]

_INPUT: dict[str, Any] = {"dtype": [np.float64, np.float32], "accept_sparse": "csr"}


def _solve(
    estimator: Any, A: Array, y: Array, size: tuple[str, int | None], **options: Any
) -> Result:
    """Solve with an estimator's parameters. Reaching a `size` that the user set is no trouble."""
    parts = estimator.sigma, estimator.kappa, estimator.slab_std
    prior = None if all(part is None for part in parts) else Prior(*parts)
    if prior is not None and estimator.rho is not None:
        raise ValueError("give rho, or any of sigma, kappa and slab_std, but not both")
    parameters = collect_parameters(estimator.lam, estimator.rho, prior, None)
    slots = None if size[1] is None else check.count(*size, 1)
    result = solve_quietly(A, y, parameters, method=estimator.method, max_support=slots, **options)
    status = result.status
    if slots is not None:
        status = np.where(status == Status.SUPPORT_FULL, Status.CONVERGED, status)
    if np.any(status):
        warnings.warn(
            describe_trouble(status, check.float_name(result.x)), ConvergenceWarning, stacklevel=3
        )
    return result


class AMPRegressor(base.MultiOutputMixin, base.RegressorMixin, base.BaseEstimator):
    """Sparse linear regression, in place of ``OrthogonalMatchingPursuit``.

    Minimises Σ w (y − X coef − intercept)² + lam ‖coef‖² + Σ rho_i [coef_i ≠ 0] for each target.
    With no arguments, the noise and the number of features are estimated, and the units of the
    features do not matter.

    Parameters
    ----------
    n_nonzero_coefs : int, optional
        The most features a target may use. Add ``rho=0`` to use that many wherever they help.
    rho, lam : float or array, optional
        The objective, as in `ampx.solve`.
    sigma, kappa, slab_std : float or array, optional
        What is known of the prior, as in `ampx.Prior`; instead of `rho` and `lam`.
    fit_intercept : bool
    positive : bool
        Keep the coefficients from being negative.
    method : {"auto", "stepwise", "paper"}
    max_iter : int, optional

    Attributes
    ----------
    coef_ : (n_features,) or (n_targets, n_features) array
    intercept_ : float or (n_targets,) array
    sigma_ : float, (n_targets,) array or None
        The noise's standard deviation on a sample of weight 1; None if `rho` was given.
    n_iter_ : int or (n_targets,) array
        How often the moves were scored: one more than the moves made.
    n_features_in_ : int
    feature_names_in_ : (n_features,) array
        Only if X has names.
    """

    def __init__(
        self,
        *,
        n_nonzero_coefs: int | None = None,
        rho: Array | None = None,
        lam: Array | None = None,
        sigma: Array | None = None,
        kappa: Array | None = None,
        slab_std: Array | None = None,
        fit_intercept: bool = True,
        positive: bool = False,
        method: str = "auto",
        max_iter: int | None = None,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.rho = rho
        self.lam = lam
        self.sigma = sigma
        self.kappa = kappa
        self.slab_std = slab_std
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.method = method
        self.max_iter = max_iter

    def fit(self, X: Array, y: Array, sample_weight: Array | None = None) -> Self:
        """Fit to (n_samples, n_features) X and (n_samples,) or (n_samples, n_targets) y.

        A sample's weight is its precision. One of weight 0 changes nothing.
        """
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_INPUT)
        X, y = check.real_array("X", X), check.real_array("y", y)
        targets = y.reshape(len(y), -1).astype(X.dtype)
        X, targets, weight = _distinct_samples(X, targets, sample_weight)
        centre = check.flag("fit_intercept", self.fit_intercept)
        if len(X) - centre < 2 and self.rho is None and self.sigma is None:
            raise ValueError(
                f"the noise cannot be estimated from {len(X)} sample(s) that differ and have "
                "weight: give sigma or rho"
            )

        (A, X_mean), (B, y_mean) = (_whiten(a, weight, centre) for a in (X, targets))
        unit = np.ones_like(X_mean)
        if self.rho is None and self.slab_std is None:  # one slab for all needs one scale for all
            unit = np.linalg.norm(A.astype(np.float64), axis=0).astype(A.dtype)
            unit[unit == 0] = 1
        size = "n_nonzero_coefs", self.n_nonzero_coefs
        nonneg = check.flag("positive", self.positive)
        result = _solve(self, A / unit, B.T, size, nonneg=nonneg, max_iter=self.max_iter)

        each = 0 if y.ndim == 1 else slice(None)
        coef = result.x / unit
        self.coef_, self.intercept_ = coef[each], (y_mean - coef @ X_mean)[each]
        self.sigma_ = None if result.sigma is None else result.sigma[each]
        self.n_iter_ = (result.n_iter + 1)[each]
        return self

    def predict(self, X: Array) -> Array:
        """The targets for (n_samples, n_features) X."""
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_INPUT) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _distinct_samples(X: Array, y: Array, sample_weight: Any) -> tuple[Array, Array, Array]:
    """The samples that say something about the noise, and their weights.

    Copies of a sample become one of their total weight, so that repeating and weighting agree, and
    neither makes the data look free of noise. Where equal features come with different targets the
    data are discrete, copies arise by chance, and they all stay.
    """
    weight = np.ones(len(X)) if sample_weight is None else np.asarray(sample_weight, np.float64)
    weight = np.full(len(X), weight) if weight.ndim == 0 else weight
    if weight.shape != (len(X),):
        raise ValueError(f"sample_weight must have shape ({len(X)},); got {weight.shape}")
    if not np.all(np.isfinite(weight) & (weight >= 0)):
        raise ValueError("sample_weight must be finite and not negative")
    if not weight.any():
        raise ValueError("sample_weight must hold at least one weight that is not zero")
    X, y, weight = X[weight > 0], y[weight > 0], weight[weight > 0]
    rows = np.ascontiguousarray(X).view(f"V{X.shape[1] * X.itemsize}").ravel()
    _, first, group = np.unique(rows, return_index=True, return_inverse=True)
    if np.array_equal(y, y[first][group]):
        return X[first], y[first], np.bincount(group, weight)
    return X, y, weight


def _whiten(columns: Array, weight: Array, centre: bool) -> tuple[Array, Array]:
    """Rows with noise of equal size, free of the intercept if `centre`; and the columns' means."""
    root = np.sqrt(weight).astype(columns.dtype)[:, None]
    if not centre:
        return root * columns, np.zeros_like(columns[0])
    shifted = columns - columns[0]  # so that a constant column becomes exactly zero
    mean = np.average(shifted, axis=0, weights=weight).astype(columns.dtype)
    rows = root * (shifted - mean)
    # Centred rows are dependent, which would look like a measurement without noise. A reflection
    # takes the direction of the intercept to the first row, which is then zero and is dropped.
    axis = root / np.linalg.norm(root)
    rows = rows[1:] - axis[1:] * (rows[0] / (1 + axis[0])) if len(rows) > 1 else rows
    return rows, columns[0] + mean


class AMPCoder(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator):
    """Sparse codes in a fixed dictionary, in place of ``SparseCoder``. It needs no fitting.

    Parameters
    ----------
    dictionary : (n_components, n_features) array
        The atoms, one a row, of any norm.
    transform_n_nonzero_coefs : int, optional
        The most atoms a sample may use. Add ``rho=0`` to use that many wherever they help.
    rho, lam : float or array, optional
        The objective, as in `ampx.solve`. By default it is estimated for each sample.
    sigma, kappa, slab_std : float or array, optional
        What is known of the prior, as in `ampx.Prior`; instead of `rho` and `lam`.
    positive_code : bool
        Keep the code from being negative.
    method : {"auto", "stepwise", "paper"}

    Attributes
    ----------
    n_components_, n_features_in_ : int
    feature_names_in_ : (n_features,) array
        Only if X has names.
    """

    def __init__(
        self,
        dictionary: Array,
        *,
        transform_n_nonzero_coefs: int | None = None,
        rho: Array | None = None,
        lam: Array | None = None,
        sigma: Array | None = None,
        kappa: Array | None = None,
        slab_std: Array | None = None,
        positive_code: bool = False,
        method: str = "auto",
    ) -> None:
        self.dictionary = dictionary
        self.transform_n_nonzero_coefs = transform_n_nonzero_coefs
        self.rho = rho
        self.lam = lam
        self.sigma = sigma
        self.kappa = kappa
        self.slab_std = slab_std
        self.positive_code = positive_code
        self.method = method

    def fit(self, X: Array, y: Any = None) -> Self:
        """Check X against the dictionary, and note its feature names."""
        self._atoms(validate_data(self, X, **_INPUT))
        self.n_components_ = self._n_features_out
        return self

    def transform(self, X: Array) -> Array:
        """The (n_samples, n_components) codes of (n_samples, n_features) X."""
        X = validate_data(self, X, reset=False, **_INPUT)
        size = "transform_n_nonzero_coefs", self.transform_n_nonzero_coefs
        nonneg = check.flag("positive_code", self.positive_code)
        return _solve(self, self._atoms(X).T, X, size, nonneg=nonneg).x

    def inverse_transform(self, X: Array) -> Array:
        """The samples that (n_samples, n_components) codes stand for."""
        code = check_array(X, **_INPUT)
        if code.shape[1] != self._n_features_out:
            raise ValueError(f"codes must have {self._n_features_out} columns; got {code.shape[1]}")
        return code @ check_array(self.dictionary, dtype=code.dtype)

    def _atoms(self, X: Array) -> Array:
        atoms = check_array(self.dictionary, dtype=X.dtype, input_name="dictionary")
        if atoms.shape[1] != X.shape[1]:
            raise ValueError(
                f"X has {X.shape[1]} features, but the dictionary has {atoms.shape[1]}: "
                "its shape must be (n_components, n_features)"
            )
        return atoms

    @property
    def _n_features_out(self) -> int:
        return len(self.dictionary)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
