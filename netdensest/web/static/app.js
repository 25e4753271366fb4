// Starts the console: asks who is using it, and shows the view that the URL names.

import { change, UNAUTHORIZED_EVENT, useDocument } from "./api.js";
import { EpisodeView } from "./episode.js";
import { ExploreView } from "./explore.js";
import { setTimeZone } from "./format.js";
import { Header } from "./header.js";
import { html, render, useEffect, useRef, useState } from "./libraries.js";
import { MethodView } from "./method.js";
import { NowView } from "./now.js";
import { Card, Loaded, submitted, useAction, useTitle } from "./parts.js";
import { usePlace } from "./place.js";
import { report } from "./report.js";
import { WatchesView } from "./watches.js";

const CALLER_SECONDS = 10; // between two requests
const VIEW_COMPONENTS = {
  now: NowView,
  episode: EpisodeView,
  explore: ExploreView,
  watches: WatchesView,
  method: MethodView,
};

// Signing out removes the console with all that it holds, so the next user sees nothing of it.
function App() {
  const [needsToken, setNeedsToken] = useState(false);
  useEffect(() => addEventListener(UNAUTHORIZED_EVENT, () => setNeedsToken(true)), []);
  return needsToken ? html`<${SignIn} onDone=${() => setNeedsToken(false)} />` : html`<${Console} />`;
}

function Console() {
  const linked = usePlace();
  const place = report?.only_episode ? { ...linked, view: "episode", episode: report.only_episode } : linked;
  const found = useDocument("session", {}, CALLER_SECONDS);
  const [main, shown] = [useRef(null), useRef(null)];
  const page = `${place.view} ${place.episode}`;
  useEffect(() => {
    if (shown.current) {
      main.current?.focus({ preventScroll: true });
      scrollTo(0, 0);
    }
    shown.current = page;
  }, [page]);
  const session = found.data;
  if (!session) return html`<main><${Loaded} from=${found} /></main>`;
  setTimeZone(session.timezone);
  const isDown =
    found.error && html`<p class="notice" role="alert">The daemon does not answer, or cannot tell who you are.</p>`;
  return html`
    <${Header} place=${place} session=${session} />
    <main ref=${main} tabindex="-1">
      ${place.view === "explore" && isDown}
      <${VIEW_COMPONENTS[place.view]} key=${page} place=${place} session=${session} />
    </main>`;
}

function SignIn({ onDone }) {
  const [run, outcome] = useAction();
  useTitle("Sign in");
  const signIn = ({ token }) =>
    run(async () => {
      // A header takes only ASCII, and a pasted token may have spaces or invisible characters around it.
      await change("POST", "session", {}, { Authorization: `Bearer ${token.replace(/[^!-~]/g, "") || "-"}` });
      onDone();
    });
  return html`<main class="sign-in">
    <h1>netdensest</h1>
    <${Card} title="Sign in">
      <form class="fields" onSubmit=${submitted(signIn)}>
        <input name="user" value="netdensest" autocomplete="username" hidden />
        <label>Token <input type="password" name="token" required autocomplete="current-password" autofocus /></label>
        <button type="submit" class="primary">Sign in</button>
      </form>
      ${outcome}
      <p class="quiet">Whoever runs this daemon can give you a token.</p>
    <//>
  </main>`;
}

render(html`<${App} />`, document.getElementById("console"));
