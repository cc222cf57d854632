"""How a model is fitted. Each kind of inference is a subclass of `interfaces.Inference`.

`kinds.catalogue` chooses the kind for a model. `kinds.own` is the simplest one, and the example to follow.

| kind            | suits                    | L_a, in Phase 1                     | V, in Phase 2                   |
| `Laplace`       | linear-Gaussian dynamics | the Laplace approximation           | the ψ-APF, SPDK or bootstrap    |
| `Leverage`      | volatility with leverage | its own Laplace approximation       | the ψ-APF, SPDK or bootstrap    |
| `Deterministic` | dynamics with no noise   | the one path, on a coarse mesh      | the one path, on a fine mesh    |
| `Extended`      | nearly Gaussian dynamics | an extended Kalman smoother         | the guided filter, or bootstrap |
| `Coarse`        | dynamics that simulate   | a bootstrap filter on a coarse mesh | a fine mesh, or random levels   |
| `Own`           | a `LatentModel`          | the user's first function           | the user's second function      |
"""
