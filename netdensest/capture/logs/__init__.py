"""Flow logs: nfcapd files, nfdump's CSV and JSON, Zeek's conn.log and AWS VPC flow logs.

`formats` recognises a file. `nfcapd` and `text` parse it into tables, and `columns` makes `FlowRecord`s of those.
`spool` sorts the records on disk, and `playback` spreads each over its own time. Only the parsing loads pyarrow.
"""
