"""Monte Carlo data analysis for xarray."""
