"""Decodes sFlow, NetFlow and IPFIX datagrams into batches.

`decoder.py` is the entry point. sFlow goes through `sflow_decoder.py` and `sflow.py`. NetFlow and IPFIX go through
`netflow.py`, which reads the records' values, `interpreter.py`, which works out their packets and times, and
`arrivals.py`. Both paths end in `samples.py`.
"""
