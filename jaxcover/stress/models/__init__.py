"""Small random models, on which every bounding method is held to the exact answer."""
