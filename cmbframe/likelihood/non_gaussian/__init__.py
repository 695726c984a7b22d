"""Markov chains over foregrounds whose priors are not Gaussian."""
