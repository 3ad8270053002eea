"""scikit-learn estimators: `AMPRegressor` and `AMPCoder`."""

import numbers
import warnings
from typing import Any, Self

import numpy as np

try:
    from sklearn import base
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_array, check_scalar
    from sklearn.utils.validation import check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise ImportError(
        "ampx.sklearn needs scikit-learn: install it, or the 'sklearn' extra of ampx-solver"
    ) from error

from ampx._api import check
from ampx._api.posterior import posterior_quietly
from ampx._api.prior import Prior
from ampx._api.solve import collect_parameters
from ampx._base.records import Array
from ampx._base.status import describe_trouble
from ampx.sklearn import _samples, _subsets
from ampx.sklearn._subsets import Codes

__all__ = ["AMPCoder", "AMPRegressor"]

_INPUT: dict[str, Any] = {"dtype": [np.float64, np.float32], "accept_sparse": "csr"}
_OBJECTIVE = "rho", "lam", "sigma", "kappa", "slab_std"


def _parameters(estimator: Any) -> dict[str, Any]:
    parts = estimator.sigma, estimator.kappa, estimator.slab_std
    prior = None if all(part is None for part in parts) else Prior(*parts)
    if prior is not None and estimator.rho is not None:
        raise ValueError("give rho, or any of sigma, kappa and slab_std, but not both")
    return collect_parameters(estimator.lam, estimator.rho, prior, None)


def _refuse(estimator: Any, names: tuple[str, ...], beside: str, reason: str) -> None:
    for name in names:
        if getattr(estimator, name) is not None:
            raise ValueError(f"give {beside} or {name}, not both: {reason}")


def _sparse_codes(
    estimator: Any, job: _subsets.Job, size: str, tol: str, noiseless: bool = False
) -> Codes:
    """Solve with an estimator's parameters, of which `size` and `tol` name two."""
    check.choice("method", job.method, check.METHODS)
    limit, bound = getattr(estimator, size), getattr(estimator, tol)
    limit = None if limit is None else check.count(size, limit, 1)
    if bound is None:
        parameters = _parameters(estimator)
        if not noiseless or parameters.keys() & {"rho", "sigma"}:
            return _subsets.within_limit(job, parameters, limit)
        codes = _subsets.within_limit(job, _subsets.LEAST_SQUARES, limit)
        return codes._replace(sigma=np.zeros_like(codes.x[:, 0]))

    _refuse(estimator, _OBJECTIVE, tol, f"{tol} alone decides how many atoms are used")
    check_scalar(bound, tol, numbers.Real, min_val=0)
    if np.isnan(bound):
        raise ValueError(f"{tol} must be a number; got NaN")
    codes, reached = _subsets.fewest(job, float(bound))
    if not reached.all():
        message = (
            f"{np.count_nonzero(~reached)} of {reached.size} signals cannot be fitted to within "
            f"{tol}={bound}, and got the closest fit instead: raise {tol}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return codes


def _warn_of_trouble(codes: Codes) -> None:
    if np.any(codes.status):
        message = describe_trouble(codes.status, check.float_name(codes.x))
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


class AMPRegressor(base.MultiOutputMixin, base.RegressorMixin, base.BaseEstimator):
    """Sparse linear regression, in place of ``OrthogonalMatchingPursuit``.

    Minimises Σ w (y − X coef − intercept)² + lam ‖coef‖² + Σ rho_i [coef_i ≠ 0] for each target.
    With no arguments, the noise and the number of features are estimated, and the units of the
    features do not matter.

    Parameters
    ----------
    n_nonzero_coefs : int, optional
        The most features a target may use. Add ``rho=0`` to use that many wherever they help.
    tol : float, optional
        Use the fewest features that can be found to bring Σ w (y − X coef − intercept)² down to
        this. It overrides `n_nonzero_coefs`, and takes the place of the objective and the prior.
    average : bool
        Make ``coef_`` the posterior mean, as in `ampx.posterior`. That is not sparse, and predicts
        better where the data leave the choice of features in doubt. Not with `n_nonzero_coefs`,
        `tol` or `rho`; `method` and `max_iter` have no effect on it.
    rho, lam : float or array, optional
        The objective, as in `ampx.solve`.
    sigma, kappa, slab_std : float or array, optional
        What is known of the prior, as in `ampx.Prior`; instead of `rho` and `lam`.
    free : indices or boolean mask of features, optional
        Features that are always fitted, such as covariates to adjust for. They have no price and
        no ridge, take any sign even with `positive`, and do not count in `n_nonzero_coefs`.
    fit_intercept : bool
        Fit a constant term, which has no price.
    positive : bool
        Keep the coefficients from being negative.
    method : {"auto", "thorough", "stepwise", "paper"}
        The search, as in `ampx.solve`.
    max_iter : int, optional
        The most moves in a search.

    Attributes
    ----------
    coef_ : (n_features,) or (n_targets, n_features) array
    intercept_ : float or (n_targets,) array
    sigma_ : float, (n_targets,) array or None
        The noise's standard deviation on a sample of weight 1; None if `rho` or `tol` was given.
    inclusion_probability_ : array like ``coef_``
        That a coefficient is not zero. Only with `average`.
    n_nonzero_coefs_ : int or None
        As in scikit-learn, `n_nonzero_coefs` if that was given, and None with `tol`. Otherwise
        the most features that a target uses.
    n_iter_ : int or (n_targets,) array
        How often the last search scored the moves: one more than it made. 1 with `average`.
    n_features_in_ : int
    feature_names_in_ : (n_features,) array
        Only if X has names.
    """

    # Pickles of release 0.1.0 lack these.
    tol: float | None = None
    average: bool = False
    free: Array | None = None

    def __init__(
        self,
        *,
        n_nonzero_coefs: int | None = None,
        tol: float | None = None,
        average: bool = False,
        rho: Array | None = None,
        lam: Array | None = None,
        sigma: Array | None = None,
        kappa: Array | None = None,
        slab_std: Array | None = None,
        free: Array | None = None,
        fit_intercept: bool = True,
        positive: bool = False,
        method: str = "auto",
        max_iter: int | None = None,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.tol = tol
        self.average = average
        self.rho = rho
        self.lam = lam
        self.sigma = sigma
        self.kappa = kappa
        self.slab_std = slab_std
        self.free = free
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.method = method
        self.max_iter = max_iter

    def fit(self, X: Array, y: Array, sample_weight: Array | None = None) -> Self:
        """Choose the features of each target, and fit their coefficients.

        Parameters
        ----------
        X : (n_samples, n_features) array
            The features.
        y : (n_samples,) or (n_samples, n_targets) array
            The targets.
        sample_weight : (n_samples,) array, optional
            Each sample's precision. One of weight 0 changes nothing.
        """
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_INPUT)
        X, y = check.real_array("X", X), check.real_array("y", y)
        samples = _samples.distinct(X, y.reshape(len(y), -1).astype(X.dtype), sample_weight)
        centre = check.flag("fit_intercept", self.fit_intercept)
        A, X_mean = _samples.whiten(samples.X, samples.weight, centre)
        B, y_mean = _samples.whiten(samples.y, samples.weight, centre)
        free = () if self.free is None else check.atoms("free", self.free, X.shape[1])
        A, B, with_free = _samples.without_free(A, B, free)
        unit = np.ones_like(X_mean)
        if self.rho is None and self.slab_std is None:  # one slab for all needs one scale for all
            unit = np.linalg.norm(A.astype(np.float64), axis=0).astype(A.dtype)
            unit[unit == 0] = 1
        nonneg = check.flag("positive", self.positive)
        job = _subsets.Job(A / unit, B.T, nonneg, self.method, self.max_iter, exchange=True)
        # One row cannot show that any of y is noise.
        noiseless = len(A) == 1 or _samples.is_lookup_table(samples, centre)

        each = 0 if y.ndim == 1 else slice(None)
        self.__dict__.pop("inclusion_probability_", None)
        if check.flag("average", self.average):
            codes, probability = self._averaged(job, noiseless)
            probability[:, list(free)] = 1
            self.inclusion_probability_ = probability[each]
        else:
            codes = _sparse_codes(self, job, "n_nonzero_coefs", "tol", noiseless)
        _warn_of_trouble(codes)

        coef = with_free(codes.x / unit)
        self.coef_, self.intercept_ = coef[each], (y_mean - coef @ X_mean)[each]
        self.sigma_ = None if codes.sigma is None else codes.sigma[each]
        self.n_iter_ = (codes.n_iter + 1)[each]
        self.n_nonzero_coefs_ = self._size()
        return self

    def _averaged(self, job: _subsets.Job, noiseless: bool) -> tuple[Codes, Array]:
        """The posterior mean, and each feature's inclusion probability."""
        reason = "the average is over supports of every size, weighted by the prior"
        _refuse(self, ("n_nonzero_coefs", "tol", "rho", "lam"), "average=True", reason)
        if noiseless and self.sigma is None:
            codes = _sparse_codes(self, job, "n_nonzero_coefs", "tol", noiseless)
            return codes, (codes.x != 0).astype(codes.x.dtype)
        found = posterior_quietly(job.A, job.y, _parameters(self), job.nonneg)
        moves = np.zeros_like(found.status)
        return Codes(found.mean, found.status, moves, found.sigma), found.probability

    def _size(self) -> int | None:
        if self.tol is not None:
            return None
        return self.n_nonzero_coefs or int(np.max(np.count_nonzero(self.coef_, axis=-1)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "coef_" in state and "n_nonzero_coefs_" not in state:  # fitted by release 0.1.0
            self.n_nonzero_coefs_ = self._size()

    def predict(self, X: Array) -> Array:
        """The predicted targets.

        Parameters
        ----------
        X : (n_samples, n_features) array
            The features.
        """
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_INPUT) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class AMPCoder(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator):
    """Sparse codes in a fixed dictionary, in place of ``SparseCoder``. It needs no fitting.

    Parameters
    ----------
    dictionary : (n_components, n_features) array
        The atoms, one a row, of any norm.
    transform_n_nonzero_coefs : int, optional
        The most atoms a sample may use. Add ``rho=0`` to use that many wherever they help.
    transform_alpha : float, optional
        Use the fewest atoms that can be found to bring a sample's squared residual down to this.
        It overrides `transform_n_nonzero_coefs`, and takes the place of the objective and the
        prior. It is not the weight of a lasso.
    rho, lam : float or array, optional
        The objective, as in `ampx.solve`. By default it is estimated for each sample.
    sigma, kappa, slab_std : float or array, optional
        What is known of the prior, as in `ampx.Prior`; instead of `rho` and `lam`.
    positive_code : bool
        Keep the code from being negative.
    split_sign : bool
        Return the code's positive part and its negative part side by side, both as sizes.
    method : {"auto", "thorough", "stepwise", "paper"}
        The search, as in `ampx.solve`.
    transform_max_iter : int, optional
        The most moves in a search.

    Attributes
    ----------
    n_components_, n_features_in_ : int
    feature_names_in_ : (n_features,) array
        Only if X has names.
    """

    # Pickles of release 0.1.0 lack these.
    transform_alpha: float | None = None
    split_sign: bool = False
    transform_max_iter: int | None = None

    def __init__(
        self,
        dictionary: Array,
        *,
        transform_n_nonzero_coefs: int | None = None,
        transform_alpha: float | None = None,
        rho: Array | None = None,
        lam: Array | None = None,
        sigma: Array | None = None,
        kappa: Array | None = None,
        slab_std: Array | None = None,
        positive_code: bool = False,
        split_sign: bool = False,
        method: str = "auto",
        transform_max_iter: int | None = None,
    ) -> None:
        self.dictionary = dictionary
        self.transform_n_nonzero_coefs = transform_n_nonzero_coefs
        self.transform_alpha = transform_alpha
        self.rho = rho
        self.lam = lam
        self.sigma = sigma
        self.kappa = kappa
        self.slab_std = slab_std
        self.positive_code = positive_code
        self.split_sign = split_sign
        self.method = method
        self.transform_max_iter = transform_max_iter

    def fit(self, X: Array, y: Any = None) -> Self:
        """Check X against the dictionary, and note its feature names.

        Parameters
        ----------
        X : (n_samples, n_features) array
            The samples.
        y : optional
            Ignored.
        """
        self._atoms(validate_data(self, X, **_INPUT))
        self.n_components_ = len(self.dictionary)
        return self

    def transform(self, X: Array) -> Array:
        """The (n_samples, n_components) codes.

        Parameters
        ----------
        X : (n_samples, n_features) array
            The samples.
        """
        X = check.real_array("X", validate_data(self, X, reset=False, **_INPUT))
        nonneg = check.flag("positive_code", self.positive_code)
        exchange = self.method == "thorough"  # a coder's batches are large, so it must be asked for
        A = self._atoms(X).T
        job = _subsets.Job(A, X, nonneg, self.method, self.transform_max_iter, exchange)
        names = "transform_n_nonzero_coefs", "transform_alpha"
        codes = _sparse_codes(self, job, *names, noiseless=X.shape[1] == 1)
        _warn_of_trouble(codes)
        if check.flag("split_sign", self.split_sign):
            return np.maximum(np.hstack([codes.x, -codes.x]), 0)
        return codes.x

    def inverse_transform(self, X: Array) -> Array:
        """The samples that codes stand for.

        Parameters
        ----------
        X : (n_samples, n_components) array
            The codes, as `transform` gives them.
        """
        code = check_array(X, **_INPUT)
        if code.shape[1] != self._n_features_out:
            raise ValueError(f"codes must have {self._n_features_out} columns; got {code.shape[1]}")
        if self.split_sign:
            half = len(self.dictionary)
            code = code[:, :half] - code[:, half:]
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
        return len(self.dictionary) * (2 if self.split_sign else 1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
