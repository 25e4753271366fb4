"""sFlow, NetFlow and IPFIX datagrams to batches."""
