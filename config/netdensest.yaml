# netdensest's settings, each at its default. Remove a # to change one.
# Each but watches and notify_customer is also a flag (--min-age 10s) and an environment variable (NETDENSEST_MIN_AGE=10s).
# Flags beat variables, which beat this file. Check it with `netdensest config check FILE`.

## Input

# Capture on this interface; on Linux, `any` means all.
#interface: ''

# Read the captures or flow logs that rotate in this folder or file; - is standard input.
#follow: ''

# Take sFlow, NetFlow and IPFIX datagrams on these UDP addresses.
#flows: 'off'

# Take flow datagrams only from these prefixes.
#exporters: []

# Sampling rates that replace what exporters state, such as 192.0.2.1=1000.
#exporter_rates: []

# A capture filter for the interface, as tcpdump takes it.
#filter: ''

# Also take packets for other hosts, as a mirror port needs.
#promiscuous: true

# Which of an interface's packets to take, or of flow records with a direction. One of both, in, out.
#direction: both

# On an interface, take 1 packet in N. For flows, N where the exporter states none.
#sample_rate: 1

# The size of the kernel's buffer, which absorbs bursts.
#ring_size: 64MiB

# auto is Linux's packet ring, or scapy's slow sniffer elsewhere. One of auto, scapy.
#capture: auto

## Sources

# Which IP header of a tunnelled packet gives the source. One of outer, inner.
#tunnels: outer

# Tunnels on other UDP ports than the usual ones, such as vxlan:8473.
#tunnel_ports: []

# Group IPv4 sources into prefixes of this length.
#prefix_v4: 32

# Group IPv6 sources into prefixes of this length.
#prefix_v6: 128

# Use only sources in these prefixes. For example [192.0.2.0/24, "2001:db8::/32"].
#keep: []

# Leave out sources in these prefixes, even kept ones.
#ignore: []

## Watches

# Parts of the input to judge apart, such as `customer: {destination: [198.51.100.0/24]}`.
#watches: {}

# Make a watch for each of these that is seen. One of none, exporter, interface, vlan.
#split: none

## Windows

# The width of a window; auto is 170ms, but wider for flow records and many watches.
#window: auto

# A window with fewer packets takes in the following ones, for up to 10s.
#min_packets: 16

# How long after its end a window still takes late packets.
#grace: 50ms

## History

# How many of the latest windows are kept; auto is 2048, but fewer for many watches.
#history: auto

# How many older, varied windows are kept too; auto is 128, but fewer for many watches.
#long_history: auto

# How long past traffic is remembered.
#remember: 30d

# A past window must be this old to be a match; 0s is the paper's setting.
#min_age: 5s

# The process stays below this plus 300MiB; auto is 768MiB, or less on a small host.
#memory_limit: auto

## Matching

# How the nearest past window is sought; exact measures every candidate. One of fast, knockout, all-pairs,
# quick-select, min-loss-weight, likelihood, exact.
#method: fast

# The test between two candidates; scheffe is the paper's. One of signed, scheffe.
#test: signed

# The size of the subsample that the tournament sees.
#samples: 250

# Round i of the fast tournament uses i times this many samples.
#fast_const: 25

# Survivors of each round that also meet all-pairs at the end.
#n_all_pairs: 0

# Candidates whose exact distance is taken; 1 is the paper's algorithm.
#finalists: 64

# The seed of all random choices; the same input and seed give the same output.
#seed: 0

## Episodes

# A value of 2 reports changes that are half as large.
#sensitivity: 1.0

# Your prefixes, or a file of them. They give an episode its direction.
#own_networks: []

# An episode below this and min_bit_rate is minor; 0 removes the floor.
#min_packet_rate: 100

# An episode below this and min_packet_rate is minor.
#min_bit_rate: 1M

# A host that receives or sends more packets a second is a major episode.
#max_host_packet_rate: 'off'

# A host that receives or sends more bits a second is a major episode.
#max_host_bit_rate: 'off'

# A change that lasts this long becomes normal; auto is 30m, but never for a major attack.
#accept_after: auto

# How long unnamed episodes stay on record.
#retention: 90d

# Prefixes that no route or block list covers, nor a filter unless they are its victim.
#never_block: []

# Keep a sample of each episode's packets, without their payload.
#evidence: true

# An MMDB file, by which an episode's sources are grouped into networks.
#asn_database: ''

# An MMDB file, by which questions about the past group addresses into countries.
#country_database: ''

## Alerts

# Tell people through these Apprise URLs; or file:PATH, or credential:NAME.
#notify: []

# The least severity that people are told of. One of major, minor.
#notify_severity: major

# In a watch: tell these Apprise URLs too, and only of attacks on its addresses.
#notify_customer: []

# Post major incidents to these Alertmanagers; or file:PATH, or credential:NAME.
#alertmanager: []

# Post each episode record here, as JSON; or file:PATH, or credential:NAME.
#webhook: ''

# Send these headers to the webhook; or file:PATH, or credential:NAME.
#webhook_headers: []

# Run this program for each record of a major episode, with start, update or end.
#hook: ''

# A hook that takes longer is killed.
#hook_timeout: 30s

# The hook's end waits until the incident's traffic has stayed away for this long.
#hook_hold: 0s

# An incident is resolved once its traffic has stayed away for this long.
#resolve_after: 5m

# What alerts call this daemon; by default, the host's name and the input.
#instance: ''

# Where people reach the console; alerts link to it.
#public_url: ''

## Service

# Where the console, /metrics and /healthz are served, or off.
#listen: 127.0.0.1:10087

# Serve the console and its API there too; they show addresses.
#page: true

# Serve /metrics without a token, even if there are users.
#public_metrics: false

# Serve HTTPS with the certificate chain in this PEM file; or credential:NAME.
#tls_certificate: ''

# The PEM file with that certificate's private key; or credential:NAME.
#tls_key: ''

# A folder in which the history, episodes and patterns survive restarts.
#state_dir: ''

# The zone of times that people read and type: an IANA name, or local.
#timezone: UTC

# How often the daemon saves its state; it also does so when it stops.
#checkpoint_interval: 15m
