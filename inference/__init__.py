"""How a model is fitted. Each kind of inference is one class behind `protocol.Inference`, and `kinds` chooses.

| kind      | suits                    | Phase 1 sees                     | Phase 2 weights with          |
| `Laplace` | linear-Gaussian dynamics | the Laplace approximation        | the ψ-APF, SPDK or bootstrap  |
| `Coarse`  | dynamics that simulate   | a bootstrap filter, coarse mesh  | a fine mesh, or random levels |
| `Own`     | a `LatentModel`          | the user's first function        | the user's second function    |
"""
