"""Problems with examples to train and test on: the user's own, synthetic ones, and the presets."""
