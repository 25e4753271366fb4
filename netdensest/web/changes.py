"""Lists silences and mitigations, and makes the changes that operators ask for. Each is logged with their name."""

import logging

from msgspec import Struct

from netdensest.episodes.silences import Silence
from netdensest.records import EpisodeRecord
from netdensest.render.mitigations import MitigationRow
from netdensest.render.silences import SilenceRow, silence_sentence
from netdensest.render.text import printable
from netdensest.storage.episode_store import MAX_PATTERNS, MAX_SILENCES, EpisodeStore
from netdensest.web.parameters import NameParameters, NumberParameters, SilenceParameters, WatchParameters
from netdensest.web.scope import Refusal, Scope

log = logging.getLogger(__name__)

MAX_CUSTOMER_SHARE = 1 / 16  # of the silences or the patterns that can exist, for one customer's watches
RESERVED_SHARE = 0.5  # of them, that customers cannot take from the provider


class Done(Struct):
    """The answer to a change."""

    message: str


def get_silences(scope: Scope, asked: WatchParameters) -> list[SilenceRow]:
    """Return the silences from the store and not from the snapshot, so that a change shows at once."""
    if not scope.settings.state_dir:
        return []
    with scope.store() as store:
        found = [each for each in store.silences() if scope.may_see(each.watch)]
    return [SilenceRow.of(each) for each in found if not asked.watch or each.watch in (None, asked.watch)]


def get_mitigations(scope: Scope, asked: WatchParameters) -> list[MitigationRow]:
    rows = [MitigationRow.of(each) for each in scope.snapshot.mitigations if each.told]
    return [row for row in rows if asked.watch in (None, row.watch)]


def add_silence(scope: Scope, asked: SilenceParameters) -> SilenceRow:
    watch, reason = scope.own_watch(asked.watch), printable(asked.reason or "")
    wanted = Silence.parse(asked.duration, asked.target, asked.source, watch, reason)
    if watch is not None:
        scope.judged_watch(watch)  # a misspelt name would silence nothing
    with scope.store() as store:
        if scope.watches:
            _check_room("silences", [scope.may_see(each.watch) for each in store.silences()], MAX_SILENCES)
        silence = store.add_silence(wanted)
    _logged(scope, silence_sentence(silence))
    return SilenceRow.of(silence)


def remove_silence(scope: Scope, asked: NumberParameters) -> Done:
    with scope.store() as store:
        if not any(each.id == asked.number and scope.may_see(each.watch) for each in store.silences()):
            raise Refusal(404, "there is no such silence; /api/silences lists them")
        store.remove_silence(asked.number)
    return _logged(scope, f"Silence {asked.number} is removed.")


def accept(scope: Scope, asked: NumberParameters) -> Done:
    scope.accept(asked.number)
    return _logged(scope, f"Episode {asked.number} is accepted as normal.")


def name(scope: Scope, asked: NameParameters) -> Done:
    record = scope.episode(asked.number)
    if scope.watches and asked.expected:
        raise Refusal(403, "an expected pattern holds for all watches; ask the provider, or add a silence")
    with scope.store() as store:
        wanted = _customers_name(store, record, asked.name) if scope.watches else asked.name
        return _logged(scope, store.name_episode(asked.number, wanted, is_expected=asked.expected))


def _customers_name(store: EpisodeStore, record: EpisodeRecord, wanted: str) -> str:
    """Return the name with the customer's watch in front, since all watches share the patterns, or raise a Refusal."""
    prefix, patterns = f"{record.watch}: ", store.patterns()
    present = [each for each in patterns if each.episode == record.episode]
    if any(each.is_expected or not each.name.startswith(prefix) for each in present):
        raise Refusal(403, "the provider has named this episode; ask them to change that")
    others = [each.name for each in patterns if each.episode != record.episode]
    others += [each.name for each in store.selections()]
    _check_room("names", [each.startswith(prefix) for each in others], MAX_PATTERNS)
    return prefix + wanted.removeprefix(prefix) if wanted.strip() else wanted


def withdraw(scope: Scope, asked: NumberParameters) -> Done:
    scope.withdraw(asked.number)
    return _logged(
        scope,
        f"The mitigation of episode {asked.number} is being withdrawn, and does not start again for this incident.",
    )


def _check_room(things: str, is_own: list[bool], limit: int) -> None:
    """Refuse a customer one more. `is_own` has an entry for each that exists."""
    if sum(is_own) >= MAX_CUSTOMER_SHARE * limit or len(is_own) >= (1 - RESERVED_SHARE) * limit:
        raise Refusal(403, f"there is no room for more of your {things}; ask the provider")


def _logged(scope: Scope, message: str) -> Done:
    log.info("the user %s made a change: %s", scope.user and scope.user.name, message)
    return Done(message)
