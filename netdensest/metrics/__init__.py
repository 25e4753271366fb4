"""The Prometheus metrics: `values` declares and updates them, and `registry` serves them."""
