"""Process models: a gain, time constants and a dead time, and PID settings from them."""
