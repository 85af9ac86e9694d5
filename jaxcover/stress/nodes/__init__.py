"""The stress test of `Separator`: drawn rows become ragged rows at a node of a search tree."""
