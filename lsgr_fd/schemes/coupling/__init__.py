"""The nonlocal terms, which read u at other points or in other regimes."""
