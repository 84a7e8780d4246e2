"""What a factorization minimizes: a loss on the data, plus a prior on the factors."""
