"""Monte Carlo data analysis for xarray. Importing this package registers the ``.mc`` accessor."""

from xcorrfit import hyperdual, models, simulate
from xcorrfit._accessors import labelled as _labelled  # noqa: F401
from xcorrfit._errors import (
    AutocorrelationWarning,
    DataError,
    DegenerateParametersWarning,
    FileFormatError,
    FitError,
    FitWarning,
    LimitError,
    ModelError,
    PropagationWarning,
    PValueWarning,
    SingularCovarianceError,
    SourceClashError,
    XcorrfitError,
    XcorrfitWarning,
)
from xcorrfit._io.open import open_dataset
from xcorrfit._statistics.gaussian import gaussian

__version__ = "0.1.0"

__all__ = [
    "AutocorrelationWarning",
    "DataError",
    "DegenerateParametersWarning",
    "FileFormatError",
    "FitError",
    "FitWarning",
    "LimitError",
    "ModelError",
    "PValueWarning",
    "PropagationWarning",
    "SingularCovarianceError",
    "SourceClashError",
    "XcorrfitError",
    "XcorrfitWarning",
    "gaussian",
    "hyperdual",
    "models",
    "open_dataset",
    "simulate",
]
