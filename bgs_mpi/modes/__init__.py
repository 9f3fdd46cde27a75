"""What lies behind svd and POD: the SVD of a small factor, and the summary that stands in for a stream."""
