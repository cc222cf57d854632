"""The one particle filter and its smoothers, for any Feynman-Kac model."""
