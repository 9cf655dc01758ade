"""What a layer knows of codes: the learned modules that stand in the place of a penalty."""
