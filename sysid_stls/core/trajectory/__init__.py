"""The block-Hankel cost of a multichannel signal, evaluated in state space. Private."""
