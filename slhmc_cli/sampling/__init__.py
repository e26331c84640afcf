"""Updates of a Markov chain, and the molecular dynamics behind them."""
