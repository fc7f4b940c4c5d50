"""What every fitted dynamic model shares: simulation, validation, responses and plots."""
