"""Images, tissue maps and tensors, and the brain that is built from them."""
