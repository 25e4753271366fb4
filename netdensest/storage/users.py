"""The files `users` and `sessions`: who may use the page and its API, and who is signed in.

Both have the form of `checked_json.py`, and hold only the SHA-256 hashes of secrets. A secret has 192 random bits, so
a slow hash would add nothing. Commands write the first file, and the server writes the second. The names of the
fields are part of the stored format.
"""

import fcntl
import hashlib
import hmac
import logging
import secrets
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, TypeVar

from msgspec import Struct

from netdensest.errors import InputError, UsageError
from netdensest.settings.units import rfc3339
from netdensest.storage.checked_json import decode_checked, read_checked, replace_checked, write_checked
from netdensest.storage.ownership import chown_to_owner, make_folder, open_private

log = logging.getLogger(__name__)

USERS, SESSIONS = "users", "sessions"  # the files' names
VERSION = 1
SECRET_BYTES = 24
MAX_USERS = 2048
MAX_NAME_CHARS = 64
SESSION_SECONDS = 30 * 86_400
MAX_SESSIONS_PER_USER = 16  # a further one ends the oldest

Role = Literal["viewer", "operator"]


class User(Struct, frozen=True):
    """Someone who may use the page. With `watches`, they see only those."""

    name: str
    role: Role
    watches: tuple[str, ...]
    added: str
    secret_hash: str  # of the token


class SignIn(Struct, frozen=True):
    """A browser that is signed in."""

    token_hash: str  # of its user, so that it ends with that token
    expires: float  # Unix seconds
    secret_hash: str  # of its cookie


Holder = TypeVar("Holder", User, SignIn)


def add_user(folder: Path, name: str, role: Role, watches: Sequence[str]) -> str:
    """Store a user, and return their token."""
    if not name.strip() or len(name) > MAX_NAME_CHARS or not name.isprintable():
        raise UsageError(f"a user's name is 1 to {MAX_NAME_CHARS} printable characters, such as noc")
    token = secrets.token_hex(SECRET_BYTES)
    with _edited_users(folder) as users:
        if any(user.name == name for user in users):
            raise UsageError(f"the user {name} exists; for a new token, run `netdensest user remove` first")
        if len(users) >= MAX_USERS:
            raise UsageError(f"there are {MAX_USERS:,} users, the limit; use `netdensest user remove`")
        users.append(User(name, role, tuple(dict.fromkeys(watches)), rfc3339(time.time_ns()), _hash(token)))
    return token


def remove_user(folder: Path, name: str) -> None:
    with _edited_users(folder) as users:
        if all(user.name != name for user in users):
            raise UsageError(f"there is no user {name}; `netdensest user list` shows them")
        users[:] = [user for user in users if user.name != name]


@contextmanager
def _edited_users(folder: Path) -> Iterator[list[User]]:
    """Yield the users under a lock, and then store the list as the caller has changed it.

    The new file has the folder's owner before it takes the old one's place, so that a daemon can always read it.
    """
    make_folder(folder)
    lock_path, partial = folder / f"{USERS}.lock", folder / f"{USERS}.partial"
    with open(lock_path, "ab", opener=open_private) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        chown_to_owner(folder, [lock_path])
        users = list(UserFile(folder).users())
        yield users
        write_checked(partial, USERS, VERSION, users)
        chown_to_owner(folder, [partial])
        partial.replace(folder / USERS)


class UserFile:
    """The users of a state folder. The file is read each time, so that a change holds at once."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / USERS
        self._decoded: tuple[bytes | None, Sequence[User]] = None, ()

    def users(self) -> Sequence[User]:
        """Return the users. An unusable file raises InputError, since it must never pass for one without users."""
        try:
            data, (known, users) = self._path.read_bytes(), self._decoded
            if data != known:
                users = decode_checked(data, USERS, VERSION, list[User])
                self._decoded = data, users
        except FileNotFoundError:
            return ()
        except OSError as error:
            raise InputError(
                f"cannot read {self._path}: {error.strerror}; check its owner, or try sudo"
            ) from None
        except ValueError as error:
            raise InputError(
                f"cannot use {self._path}: {error}; stop the daemon, delete the file, and add the users again"
            ) from None
        return users


class SignIns:
    """The browsers that are signed in. They stay so through a restart, unless the file cannot be written."""

    def __init__(self, folder: Path) -> None:
        self._path, self._lock = folder / SESSIONS, threading.Lock()
        try:
            self._all = read_checked(self._path, SESSIONS, VERSION, list[SignIn])
        except FileNotFoundError:
            self._all = []
        except (OSError, ValueError) as error:
            log.warning("cannot use %s: %s; the page's users must sign in again", self._path, error)
            self._all = []

    def user_of(self, cookie: str, users: Sequence[User]) -> User | None:
        found = holder_of(cookie, self._all)
        if not found or found.expires <= time.time():
            return None
        return next((user for user in users if user.secret_hash == found.token_hash), None)

    def begin(self, user: User) -> str:
        """Return the value of a new cookie."""
        cookie, now = secrets.token_hex(SECRET_BYTES), time.time()
        with self._lock:
            own = [each for each in self._all if each.token_hash == user.secret_hash]
            oldest = own[: 1 - MAX_SESSIONS_PER_USER]
            kept = [each for each in self._all if each.expires > now and each not in oldest]
            self._save([*kept, SignIn(user.secret_hash, now + SESSION_SECONDS, _hash(cookie))])
        return cookie

    def end(self, cookie: str) -> None:
        with self._lock:
            if found := holder_of(cookie, self._all):
                self._save([each for each in self._all if each is not found])

    def _save(self, sign_ins: list[SignIn]) -> None:
        self._all = sign_ins
        try:
            replace_checked(self._path, SESSIONS, VERSION, sign_ins)
        except OSError as error:
            log.warning(
                "cannot write %s: %s; a restart will undo this sign-in or sign-out",
                self._path,
                error.strerror,
            )


def holder_of(secret: str, holders: Sequence[Holder]) -> Holder | None:
    """Return the one whose secret this is. Every hash is compared, each in constant time."""
    wanted = _hash(secret)
    found = [each for each in holders if hmac.compare_digest(each.secret_hash, wanted)]
    return found[0] if found else None


def _hash(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
