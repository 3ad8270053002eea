"""Recover whole photographs from linear measurements, with no training and no parameters."""

from ampx.imaging._operators import blur, fourier, projections
from ampx.imaging._recover import Recovery, recover

__all__ = ["Recovery", "blur", "fourier", "projections", "recover"]
