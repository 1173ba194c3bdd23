"""The errors and warnings that the package raises on purpose."""


class SandwichError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(SandwichError, ValueError):
    """A mistake in the arguments or the data, which a retry cannot mend."""


class TransientError(SandwichError, OSError):
    """A failure of storage or of the cluster, which a retry may mend."""


class SandwichWarning(UserWarning):
    """Base of every warning: the result stands, but deserves a look."""


class KnotsWarning(SandwichWarning):
    """The knots, and not ``lam``, limit the fit."""


class UndersmoothingWarning(SandwichWarning):
    """The criterion chose almost no smoothing."""


class ConvergenceWarning(SandwichWarning):
    """An iterative solver stopped short of its tolerance."""


class MemoryWarning(SandwichWarning):
    """The input's chunks need a great deal of memory."""
