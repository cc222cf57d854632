"""The steps of `ismcmc.algorithm.fit`. Start with `driver`, which calls the rest.

warm up    `preparation` opens or creates the store, with `fallbacks`, `identity`, `limits` and `prior_conflicts`
weight     `correction`
decide     `stopping_rule` and `rounds`
"""
