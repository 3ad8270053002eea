"""Moves on a support: their scores, the factor that follows them, and the sampler."""
