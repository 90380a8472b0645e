"""Each paper's experiments over many seeds, as printed and at the default settings."""
