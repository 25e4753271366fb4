"""The constants that shape what becomes of an alarm. They are the same on every link.

Each has one meaning and one unit, also where two have the same value. The thresholds of severity are in
`severity.py`.
"""

# Start
SAME_ONSET_SECONDS = 2.0  # within which two alarms are one event
# The part of its first window that an episode covers. It begins just after the end of the window before.
FIRST_WINDOW_SHARE = 1 - 1e-6
MAX_OPEN_EPISODES = 8  # further alarms join the latest
SHIFT_RATE_FACTOR = 3  # by which a source's rate must change, for a shift to name it
MIN_SHIFT_CHANGE_SHARE = 0.05  # of the largest change, likewise
MIN_SHIFT_CHANGE_SAMPLES = 10  # likewise
SHIFT_ALLOWED_FACTOR = 2  # times its usual rate, above which a source that a shift has named is active
# Gains must outweigh losses by this factor, or the reverse, for a shift to get their kind.
SHIFT_ONE_SIDED_FACTOR = 3
MAX_HEAVY_SOURCES = 30  # with so many or more, it is not called heavy
MIN_CROWD_EXCESS_SOURCES = 30  # new ones above the usual, that a crowd's alarm is taken to have seen
MIN_CROWD_EXCESS_VARIANCES = 30  # likewise, as the square of a number of standard deviations

# End
END_AFTER_QUIET_SECONDS = 10.0  # so that pulses are one episode
END_AFTER_MISSED_SAMPLES = 30  # a thin episode waits for as long as it would take to send so many
MAX_END_AFTER_QUIET_SECONDS = 300.0
RETURN_EVIDENCE_SOURCES = 4.0  # that it takes to count as active again after a quiet period
MIN_ACTIVE_SHARE = 0.1  # of its usual activity, at which an episode is still active
BYSTANDER_ACTIVITY_FACTOR = 2  # times the share of its bystanders, that is added to that
ACTIVITY_RISE_WINDOWS = 32  # over which the usual activity follows a rise
ACTIVITY_FALL_WINDOWS = 256  # and a fall
MIN_NEW_SOURCE_RATE_SHARE = 0.25  # of a crowd's first rate of new sources, at which it is still active
NEW_SOURCE_HISTORY_WINDOWS = 16  # from which the new sources that a crowd explains are estimated
UNSETTLED_WINDOWS = 3  # the latest of those, which are left out because another crowd may start in them
EXPLAINED_NEW_SOURCE_FACTOR = 2  # times its recent most in a window, that a crowd or a flood may bring
SPOOFED_SAMPLES_PER_SOURCE = 1.5  # a crowd whose sources send fewer is taken to be spoofed
MIN_DISTURBING_LOST_SOURCES = 50  # from which the count of new sources is not typical during a loss
MIN_SPOOFED_SHARE = 0.03  # of an episode's packets, for sources seen once to be part of its description
QUIET_SETTLING_WINDOWS = 4  # after an episode's end, in which its sources may still be stopping
# A source that keeps this part of its share afterwards is a bystander.
CLEARING_SHARE_IN_CROWD = 1 / 8
CLEARING_SHARE = 1 / 2  # the same for an episode that is no crowd
RETAINED_COARSE_BLOCKS = 4  # for so long the signals leave out the sources of an episode that has ended

# Reviews
UNREVIEWED_WINDOWS = 4  # the latest, which are left for later because another event may start in them
MIN_REVIEW_WINDOWS = 3  # between two reviews, at first
MAX_REVIEW_WINDOWS = 64  # and later
MAX_FLOOD_REVIEW_WINDOWS = 24  # of a flood, whose targets may change
RECORD_EVERY_WINDOWS = 256  # between two renewals of a long episode's stored record
PEAK_SPAN_SECONDS = 1.0  # over which a peak rate is taken; that of single windows would mostly be chance
MAX_PEAK_ERROR = 0.04  # the relative standard error that sampling may give it; with more, the span is longer
PRESENT_SECONDS = 3.0  # over which the present rate is taken
RECURRENCE_WINDOWS = 30  # of a crowd, during which its recurrence is looked for again
LOOKBACK_WINDOWS = 64  # of an episode, during which its lookback is renewed

# Floods
FLOOD_ONSET_SECONDS = 10.0  # before an alarm's span, in which its onset is sought
# A key's packets must reach so many times their usual rate for a flood's end to be seen.
MIN_BASELINE_FACTOR = 1.5
MIN_RAMP_SHARE = 0.1  # of a flood's rate; if its packets had more just before, it may have grown slowly
MAX_END_MARGIN_SHARE = 1 / 3  # of its first excess; a flood that keeps this much above its baseline goes on
MIN_END_MARGIN_SHARE = 1 / 20  # and one that keeps less than this is over, however low its threshold is
HOST_LIMIT_END_SHARE = 0.9  # of the limit for a host, below which its episode is over
FLOOD_RETURN_ROWS = 4  # of the sample, that it takes to count as active again after a quiet period
FLOOD_RETURN_SECONDS = 1.0  # of the margin, likewise
MIN_HEAVY_SENDER_SHARE = 0.03  # of a flood's packets, for a sender to be named whether or not it is new
USUAL_SENDER_FACTOR = 2  # times a sender's usual rate, that does not count toward that share
MIN_FEW_SENDERS_SHARE = 0.97  # of a flood's packets, that such senders must have for no others to be sought
MIN_RESPONDER_SHARE = 0.03  # of the answers to a flood, for the source signals to leave their sender out
SAME_ONSET_WINDOWS = 1.5  # within which two floods began together, if that is more than SAME_ONSET_SECONDS
HEAVY_KIND_SHARE = 0.9  # of a flood's packets, that few sources must send for it to be called heavy
NEW_SOURCE_DECAY = 0.9  # by which the new sources that a flood is taken to explain fall with each window
MIN_NEW_SOURCES_PER_WINDOW = 1.0  # for a flood to disturb the count of new sources
# The share of a source episode's packets that a flood must select to take it over. It is below half, because the
# source signals make one episode of two or three floods that begin together.
MIN_TAKEOVER_SHARE = 0.3
MAX_OPEN_FLOODS = 32  # further ones join the latest

# Acceptance
MAX_PAST_EPISODES = 256  # that have ended and are kept, so that they can be accepted
ACCEPTED_RATE_FACTOR = 2  # times an accepted episode's peak rate, up to which the same traffic is normal
AUTOMATIC_ACCEPTANCE_SECONDS = 86_400  # for which an attack stays accepted if `accept_after` did it

# Updates
RATE_GROWTH_FACTOR = 10  # since the last announcement
FILTER_SAVING_FACTOR = 2  # by which a costly filter's cost must fall, for the new one to be announced
NEW_VICTIM_GROWTH_FACTOR = 2  # of its share of a muted episode, for a victim outside the silences to be new
FILTER_WAIT_SECONDS = 20.0  # for which a major episode without a filter looks for one at each review

# Recognition
MIN_SIMILARITY = 0.4  # for an episode to resemble another
# Within this of the best, a named pattern and then an earlier episode is preferred.
SIMILARITY_TOLERANCE = 0.1
MIN_RECURRENCE_SIMILARITY = 0.7  # for an episode to recur
RECURRENCE_TOLERANCE_SECONDS = 75 * 60  # around the same time of day; it allows for summer time
MIN_RECURRENCE_DAYS = 2  # earlier ones
MIN_PATTERN_SHARE = 0.01  # of a window's packets, for a pattern to be listed

# Restarts
MAX_UNOBSERVED_SECONDS = 3600  # a longer gap between two runs does not count toward an episode's length
