"""The cost with the solution held as kernel coefficients. Private."""
