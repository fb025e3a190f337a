"""The benchmark: ours and the peers, interleaved in one run."""
