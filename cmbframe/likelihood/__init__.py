"""The likelihood's value, score, Fisher matrix and band windows."""
