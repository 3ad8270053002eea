"""A call: check it, flatten the batch, find the backend, and shape the result."""
