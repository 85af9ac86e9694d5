"""Models with any products of two columns, and the `Problem` that relaxes one."""
