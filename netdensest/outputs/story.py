"""Episodes in words."""

from netdensest.outputs.text import date_and_time, time_of_day
from netdensest.records import EpisodeEnd, EpisodeRecord
from netdensest.settings.units import counted, spoken

NAMED = 3
FEW = 0.5  # of the gain: if so few sources or prefixes explain less than this, naming them would mislead
ENDINGS = {
    "calm": "",
    "accepted": ", then was accepted as the new normal",
    "reset": ", until learning was reset",
    "interrupted": ", until the daemon stopped without saving",
}


def when(record: EpisodeRecord) -> str:
    if isinstance(record, EpisodeEnd):
        return f"began at {time_of_day(record.began)} and lasted {spoken(record.seconds)}{ENDINGS[record.reason]}"
    return f"began at {time_of_day(record.began)} and has not ended"


def who(record: EpisodeRecord) -> str:
    lost = sum(change.usual_share - change.share for change in record.lost_sources)
    if lost > record.share and record.share < 0.1:
        names = ", ".join(change.source for change in record.lost_sources[:NAMED])
        return f"Sources that usually send {lost:.0%} of packets fell silent, led by {names}."
    sources, prefixes = record.top_sources[:NAMED], record.top_prefixes[:NAMED]
    if not sources:
        return "The mix of sources shifted, with none standing out."
    share = max(record.share, sum(change.share for change in record.top_sources))
    sentence = f"{share:.0%} of packets came from {counted(record.gained_sources or len(record.top_sources), 'source')}"
    if sum(change.share for change in sources) >= FEW * share:
        sentence += ", mainly " + ", ".join(c.source for c in sources if c.share >= sources[0].share / 10)
    elif sum(change.share for change in prefixes) >= FEW * share:
        sentence += ", mainly in " + ", ".join(
            c.prefix for c in prefixes if c.share >= prefixes[0].share / 10
        )
    return sentence + ("; most were never seen before." if record.new_source_share > share / 2 else ".")


def likeness(record: EpisodeRecord) -> str:
    like = record.resembles
    if not like:
        return "It resembles nothing on record."
    if like.episode is None or like.time is None:
        return f"It resembles the pattern {like.name} (similarity {like.similarity:.2f})."
    moment = time_of_day(like.time) if like.time[:10] == record.began[:10] else date_and_time(like.time)
    named = f", which you named {like.name}" if like.name else ""
    return f"It resembles episode {like.episode} of {moment}{named} (similarity {like.similarity:.2f})."


def story(record: EpisodeRecord) -> str:
    return f"Episode {record.episode} {when(record)}. {who(record)} {likeness(record)}"
