"""Find the smallest elements of many tensors: on the host, on devices and on shards."""
