"""The exact posterior of the parameters, by Markov chains."""
