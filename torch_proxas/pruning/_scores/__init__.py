"""What a weight, channel or head is worth, for the methods that rank them."""
