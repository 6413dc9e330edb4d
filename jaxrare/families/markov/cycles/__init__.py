"""Long-run measures as ratios over regenerative cycles. Any method for a Markov chain can sample the rare part."""
