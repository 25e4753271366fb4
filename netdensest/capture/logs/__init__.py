"""Flow logs: nfcapd files, and the text and Parquet files of the tools that `formats` declares.

`recognition` tells what a file is, and `reader` chooses its parser. Every parser gives the `FlowRecords` that live
exports give, and `interpretation` hands them to the same interpreter. `spool` sorts the result on disk, and
`playback` spreads each flow over its own time. Only the parsers of text and Parquet load pyarrow.
"""
