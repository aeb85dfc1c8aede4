"""The Gibbs chain."""
