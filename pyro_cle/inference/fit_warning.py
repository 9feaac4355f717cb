"""The warning that every sampler gives when its result needs a second look."""


class FitWarning(UserWarning):
    """A fit finished, but may be wrong. The text says why, and what to do."""
