"""Decides who is asking, and whether they may use a route. Every request passes `Gate.admit` first.

access            without users   viewer   operator   either with --watch
EVERYBODY         yes             yes      yes        yes
READERS           yes             yes      yes        for those watches
METRICS_READERS   yes             yes      yes        no; with `public_metrics` this is EVERYBODY
USERS             no              yes      yes        yes
OPERATORS         no              no       yes        as an operator, for those watches
NOBODY            no              no       no         no
"""

import logging
import socket
import zlib
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

from starlette.requests import Request

from netdensest.errors import InputError
from netdensest.storage.users import SignIns, User, UserFile, holder_of
from netdensest.web.parameters import NoParameters
from netdensest.web.route import Access, Reply
from netdensest.web.scope import Refusal, Scope
from netdensest.web.source import Source

log = logging.getLogger(__name__)

SAFE_METHODS = "GET", "HEAD"


class Gate:
    """The one check of access, and the sign-ins that it honours."""

    def __init__(self, source: Source) -> None:
        folder = source.settings.state_dir and Path(source.settings.state_dir).absolute()
        self._source, self._has_logged_damage = source, False
        self._user_file = UserFile(folder) if folder else None
        self._sign_ins = SignIns(folder) if folder else None
        # Browsers send a cookie to every port of a host, so each daemon needs a name of its own.
        self.cookie_name = (
            f"netdensest-{zlib.crc32(f'{socket.gethostname()} {folder}'.encode(errors='replace')):08x}"
        )

    def admit(self, request: Request, access: Access) -> Scope:
        """Return what the caller may see, or raise a Refusal."""
        is_public = access is Access.METRICS_READERS and self._source.settings.public_metrics
        if access is Access.EVERYBODY or is_public:
            return Scope(self._source)
        if not (users := self.users()):
            return self._admit_anybody(request, access)
        user, cookie = self._identify(request, users)
        if request.method not in SAFE_METHODS and self._is_cross_site(request, has_cookie=bool(cookie)):
            raise Refusal(403, "a change must come from the console itself; behind a proxy, set public_url")
        if access is Access.OPERATORS and user.role != "operator":
            raise Refusal(403, "only an operator may do this")
        if access is Access.METRICS_READERS and user.watches:
            raise Refusal(403, "the metrics are about all watches, so they need a user without --watch")
        if access is Access.NOBODY:
            raise Refusal(403, "this route is closed")
        scope = Scope(self._source, user.watches, user, cookie, is_change=access is Access.OPERATORS)
        for watch in filter(None, request.query_params.getlist("watch")):
            scope.own_watch(watch)
        return scope

    def users(self) -> list[User]:
        try:
            users = list(self._user_file.users()) if self._user_file else []
        except InputError as error:
            if not self._has_logged_damage:
                log.error("nobody can use the page or the metrics: %s", error)
            self._has_logged_damage = True
            raise Refusal(503, "the list of users cannot be read; the daemon's log has more") from None
        self._has_logged_damage = False
        return users

    def sign_in(self, scope: Scope, _: NoParameters) -> Reply:
        assert scope.user and self._sign_ins
        if scope.cookie:  # or a cookie could renew itself for ever
            raise Refusal(401, "signing in needs a token, as Authorization: Bearer TOKEN")
        log.info("the user %s signed in", scope.user.name)
        return Reply(b"signed in\n", cookie=self._sign_ins.begin(scope.user))

    def sign_out(self, scope: Scope, _: NoParameters) -> Reply:
        if scope.cookie and self._sign_ins:
            self._sign_ins.end(scope.cookie)
        return Reply(b"signed out\n", cookie="")

    def _admit_anybody(self, request: Request, access: Access) -> Scope:
        if access not in (Access.READERS, Access.METRICS_READERS):
            raise Refusal(
                403, "without users, nothing can be changed here; add one with `netdensest user add`"
            )
        if access is Access.READERS and _is_rebound(request):
            raise Refusal(403, "this page is served only as localhost; point any proxy's Host header there")
        return Scope(self._source)

    def _identify(self, request: Request, users: list[User]) -> tuple[User, str | None]:
        """Return the user, and their cookie if that is how they are known. Another scheme may be meant for a proxy."""
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            if user := holder_of(token.strip(), users):
                return user, None
            raise Refusal(401, "that token is not known; ask for a new one")
        cookie = request.cookies.get(self.cookie_name)
        if cookie and self._sign_ins and (user := self._sign_ins.user_of(cookie, users)):
            return user, cookie
        raise Refusal(401, "sign in, or send a token as Authorization: Bearer TOKEN")

    def _is_cross_site(self, request: Request, *, has_cookie: bool) -> bool:
        """Whether a change may come from a page of another site.

        Browsers send Origin with every change, and mostly Sec-Fetch-Site too. Programs send neither.
        """
        if site := request.headers.get("sec-fetch-site"):
            return site != "same-origin"
        if (origin := request.headers.get("origin")) is None:
            return has_cookie
        own = {
            request.headers.get("host", "").lower(),
            urlsplit(self._source.settings.public_url).netloc.lower(),
        }
        return origin.lower().partition("://")[2] not in own - {""}


def _is_rebound(request: Request) -> bool:
    """Whether a request reaches a loopback address under a foreign name, as when a web site uses DNS rebinding."""
    if not is_loopback(request.scope["server"][0]):
        return False
    try:
        name = urlsplit(f"//{request.headers.get('host', '')}").hostname or ""
        return not (name == "localhost" or is_loopback(name) or ip_address(name).is_unspecified)
    except ValueError:
        return True


def is_loopback(address: str) -> bool:
    parsed = ip_address(address)
    return (getattr(parsed, "ipv4_mapped", None) or parsed).is_loopback
