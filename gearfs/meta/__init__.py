"""The metadata: LMDB, batches, and the journal and checkpoints on the members."""
