"""The built-in latents, by their names in a config.

Each is made as `LATENTS[name](settings, given)`, from the config's [model] and the names in its [parameters].
"""

from typing import Any

from ismcmc.models.latents.autoregressions import Ar1, Arima, ExactOrnsteinUhlenbeck
from ismcmc.models.latents.diffusions import Gbm, OrnsteinUhlenbeck
from ismcmc.models.latents.trends import Nothing, Spline, Structural

LATENTS: dict[str, Any] = {
    "structural": Structural,
    "ar1": Ar1,
    "arima": Arima,
    "spline": Spline,
    "gbm": Gbm,
    "ou": OrnsteinUhlenbeck,
    "ou_exact": ExactOrnsteinUhlenbeck,
    "none": Nothing,
}
