"""The constants that shape the signals. They are the same on every link, whose thresholds are learned.

Each has one meaning and one unit, also where two have the same value. Those that shape what becomes of an alarm
are in `episodes/constants.py`.
"""

# Time scales and warm-up
SCALE_TICKS = 1, 8, 64, 512  # in a block of each scale; a weak or slow attack shows only at a coarse one
STEP_SAMPLES = 4096  # with so many, a step is judged before it has lasted a second
LEARNING_WINDOWS = 94  # before anything is reported
UNTYPICAL_WINDOWS = 32  # after a start or a gap, in which most sources are new, so no reading is learned
SETTLING_BLOCKS = 4  # the fewest that a scale leaves unjudged after a start or a gap
LEARNING_DELAY_BLOCKS = 2  # calm ones that must follow a block before it is learned, lest it start an attack
CONFIRM_WINDOWS = 3  # that an exceedance must span to become an alarm

# Adaptive thresholds
MIN_READINGS = 16  # before a threshold is used
TRUSTED_READINGS = 96  # with fewer, a threshold is widened, because the tail has not shown yet
MAX_READINGS = 1024  # that a threshold remembers
TAIL_FACTOR = 2  # a threshold lies this many times as far above the median as the 99th percentile does

# The traffic clock
MIN_SILENCE_SECONDS = 4.0  # without a packet, before a live link counts as silent
SILENCE_FACTOR = 2  # times the link's longest usual pause, likewise
MAX_SUSPENDED_BLOCK_GAPS = 8  # a gap suspends the scales whose blocks are shorter than so many such gaps

# The sampling rate
MIN_SAMPLING_CHANGE_FACTOR = 1.5  # by which it must change for the source signals to be learned anew
SAMPLING_AVERAGE_WINDOWS = 16  # over which the usual rate is averaged

# New sources
SOURCE_MEMORY_SECONDS = 3600.0  # after its last packet, a source is new again
REPEAT_SECONDS = 10.0  # within which a new source must send again to count as repeating
MIN_CROWD_SOURCES = 30  # above the usual count; fewer arrive by chance on any link
MIN_CROWD_READINGS = 8  # fewer than for other signals, because the floors keep this threshold up
CROWD_DEVIATIONS = 5  # of a Poisson count, by which a reading must exceed the usual one
TREND_READINGS = 16  # over which the usual count of new sources is averaged
MIN_TREND_SOURCES = 30  # in a scale's usual reading, for a rate to be estimated from it

# Heavy sources
PEAK_FACTOR = 2  # times its own peak, that a source may send without counting as heavy
PEAK_HALF_LIFE_BLOCKS = 64  # so the coarser scales remember a peak for longer
MIN_PEAK_SAMPLES = 1.5  # that an unknown source is taken to have sent
MIN_HEAVY_SAMPLES = 30  # in a reading; fewer prove nothing
MIN_HEAVY_SHARE = 0.1  # of a block's packets, in a reading
MIN_GAINER_SHARE = 0.05  # of the largest excess, for a source to be named in an alarm
MIN_NAMED_EXCESS_SHARE = 0.05  # of the reading, that the named sources must still send
VOLUME_BLOCKS = 3  # for which a higher volume must last to raise the peaks with it
MIN_VOLUME_SOURCES = 3  # persistent ones, whose median outvotes one heavy source
MIN_BULK_SOURCES = 6  # in a block, to estimate the volume from its quieter half
BULK_AVERAGE_BLOCKS = 64  # over which that half's usual volume is averaged
SURPRISE_HALF_LIFE_SECONDS = 86_400  # of the shares and rates that sources have harmlessly reached
ROUTINE_SENDERS = 3  # a rate that so many unrelated senders have harmlessly reached is routine
ROUTINE_FACTOR = 2  # times that rate, below which no sender is heavy

# Lost sources
SPAN_BLOCKS = 8  # a persistent source has been in every block of two such spans
MIN_EXPECTED_SAMPLES = 3  # of a persistent source in a block, for its absence not to be chance
MIN_LOST_SOURCES = 3  # above the usual number
MIN_LOST_SOURCE_SHARE = 0.1  # of the persistent sources, likewise
MIN_LOST_PACKET_SHARE = 0.05  # of a block's packets, that the absent sources would have sent

# The distance to the nearest normal window
MIN_SHIFT_DISTANCE = 0.1  # above the usual distance
MIN_SHIFT_SAMPLES = 6  # that must differ, which matters in small windows
NOVEL_SPREADS = 4.0  # above the median distance, from which a window is called novel
MIN_SPREAD = 0.01  # as a distance; it keeps the novelty finite on a perfectly steady link
THIN_WINDOW_FACTOR = 1.5  # a window with this many times fewer samples than usual is allowed more noise

# Floods
PART_SECONDS = 1.0  # the least that a part of a span lasts
SPAN_PARTS = 3  # in each of which a key must have kept up its rate, so that a short burst is no flood
MIN_STEADINESS = 0.35  # the rate of the quietest part over that of the busiest, likewise
LONG_SPAN_SECONDS = 10.0  # two parts that last this long are enough, as with the wide windows of NetFlow
FLOOD_LEARNING_PARTS = 16  # before any key is judged
FLOOD_UNTYPICAL_PARTS = 8  # at the start, in which every key is new, so no excess is learned
FLOOD_TRUSTED_PARTS = 120  # before this, the thresholds are widened
IDLE_FLOOR_SHARE = 0.25  # of min_packet_rate and min_bit_rate; a link below this is idle, and not judged
MAX_COUNTED_PARTS = 4  # that one long part counts as, if the link is idle or a watch has widened it
OWN_PEAK_FACTOR = 2  # times its own peak, that a key may reach without an excess
GROUP_EXCESS_FACTOR = 3  # times the largest normal excess in its group, at which a key alarms
MAX_THRESHOLD_LINK_FACTOR = 4  # times the link's usual packet rate; such an excess alarms in any group
LINK_AVERAGE_SECONDS = 600.0  # over which that rate is averaged
# The standard deviations of the sampling noise that an excess must reach. A new key needs 12 samples for it.
MIN_FLOOD_DEVIATIONS = 3.4
MIN_FLOOD_PEERS = 10  # pairs of hosts, for their number to raise an alarm
MIN_ANSWER_RATIO = 0.02  # packets back for each one sent; a fast download has one acknowledgement in 10 to 40
FLOOD_HALF_LIFE_SECONDS = 86_400  # of the peaks
MAX_ROUND_SECONDS = 150.0  # a reading is learned a round or two late, so that a ramp shows
ROUND_AGE_SHARE = 0.5  # of the time since the start, that a round lasts at most
MIN_SCOPE_SHARE = 0.7  # of an excess, that the alarming hosts, prefixes or senders must hold to stand for it
MIN_LONE_HOST_SHARE = 0.3  # likewise, for one host
MAX_KEYS_PER_SCOPE = 32  # with more alarming hosts or prefixes, the next wider scope stands for them
MAX_ALARMS_PER_SPAN = 8  # for different vectors or scopes; the others wait for the next
MAX_HARMLESS_SECONDS = 8.0  # after which an alarm that came out harmless is graded again
MAX_HARMLESS_GROWTH = 1.5  # of its rate, likewise
