"""The parts of a block method: which blocks there are, which move, and how far."""
