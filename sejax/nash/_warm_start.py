"""The zero-sum solver's closed form, for learners."""

from sejax.nash._zero_sum import each_on_same_support

__all__ = ["each_on_same_support"]
