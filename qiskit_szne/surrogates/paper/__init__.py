"""The two surrogates of Liao et al., as they are printed."""
