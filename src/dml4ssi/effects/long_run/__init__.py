"""The launch effect through a Markov state, from an A/B test or a switchback."""
