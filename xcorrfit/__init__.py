"""Monte Carlo data analysis for xarray. Importing this package registers the ``.mc`` accessor."""

from xcorrfit import hyperdual, models, resampling, simulate, testing, weights
from xcorrfit._accessors import frames as _frames  # noqa: F401
from xcorrfit._accessors import labelled as _labelled  # noqa: F401
from xcorrfit._accessors import trees as _trees  # noqa: F401
from xcorrfit._accessors.explore import explore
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
from xcorrfit._io.gvar_objects import from_gvar
from xcorrfit._io.open import open_dataset
from xcorrfit._io.pyerrors_read import from_pyerrors
from xcorrfit._io.qmbf.call import open_mbf
from xcorrfit._statistics.bias import bias
from xcorrfit._statistics.gaussian import gaussian
from xcorrfit._statistics.implicit import minimize, root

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
    "bias",
    "explore",
    "from_gvar",
    "from_pyerrors",
    "gaussian",
    "hyperdual",
    "minimize",
    "models",
    "open_dataset",
    "open_mbf",
    "resampling",
    "root",
    "simulate",
    "testing",
    "weights",
]
