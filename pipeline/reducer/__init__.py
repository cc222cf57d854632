"""Weighted estimates, their errors and diagnostics.

`sample` reads the weights w_k from a store, `estimates` has the weighted mean and its Monte Carlo error, and `summary`
applies those to the parameters and the latent states. The other modules add diagnostics, warnings, the marginal
likelihood and estimates of users' functions.
"""
