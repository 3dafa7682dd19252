"""Agents that wander and interact, simulated as stochastic densities."""
