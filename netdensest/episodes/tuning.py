"""Every constant that shapes a verdict. They are the same on every link; the limits are learned."""

SCALES = 1, 8, 64, 512  # ticks in a block
LEARNING = 94  # windows before anything is reported
EARLY = 32  # of those, the first have too little past to be typical
SETTLING = 4  # blocks that are not judged after a start or a break, when everybody looks new
GUARD = 2  # calm blocks that must follow one before it is learned
LEAST_READINGS, TRUSTED_READINGS, MOST_READINGS = 16, 96, 1024  # behind a limit
CONFIRMING = 3  # windows that an alarm must span
HOLD = 10.0  # seconds without its sources that end an episode
SAME_ONSET = 2.0  # seconds within which two alarms are one event
MEMORY = 3600.0  # seconds for which a source stays known
FEW = 30  # sources or samples; fewer than this prove nothing
MANY = 50  # sources that make an episode major
LEAST_SHARE = 0.05  # of the packets or the regulars; a smaller change is no news
RARE = 3  # a share this many times the link's largest surprise makes an episode major
FOLLOWED_DOUBT, NAMED_DOUBT = 0.25, 0.01  # the expected share of bystanders among a list of sources
NOVEL = 4.0  # spreads
