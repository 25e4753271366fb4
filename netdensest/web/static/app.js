// Shows the embedded report or, if there is none, keeps asking the daemon.

const POLL_MS = 2000;
const TIMEOUT_MS = 15000;
const SCALES = 4;
const report = JSON.parse($("report").textContent);
const episodeList = new Episodes();
const map = new Likeness();
const talkers = new Talkers(
  async (range) => reported?.talkers ?? ask("talkers", range ? { since: range[0], until: range[1] } : {}),
);
let charts = null; // made once the time zone is known
let reported = null; // a report's documents for the watch that is shown

function render({ status, timeline, episodes, likeness }) {
  status = { skipped: {}, advice: [], looking_back: [], overview: [], learning_progress: 1, ...status }; // a state folder has no run
  const isEmpty = !timeline.time.length;
  const skipped = Object.values(status.skipped).reduce((sum, count) => sum + count, 0);
  const facts = [
    `${counted(status.packets, "packet")}${status.windows ? ` in ${counted(status.windows, "window")}` : ""}`,
    skipped && `${whole(skipped)} skipped`,
    counted(episodes.episodes.length, "episode"),
    status.typical_distance != null && `typical distance ${status.typical_distance.toFixed(2)}`,
    !isEmpty && timeSpan(timeline.time[0], timeline.end.at(-1)),
  ];
  document.title = `${status.input} · netdensest`;
  $("state").dataset.state = status.severity ?? (status.state === "normal" && status.recent_major_episodes ? "recent" : status.state);
  setText("input", status.watch ? `${status.input} · ${status.watch}` : status.input);
  setText("when", report && !isEmpty ? "At the end: " : "");
  setText("sentence", status.sentence);
  setText("facts", facts.filter((fact) => fact).join(" · "));
  setText("verdict", report ? status.verdict : status.blind_spots);
  setText("advice", [...status.warnings, ...(report ? status.advice : [])].join(" "));
  $("lookback").replaceChildren(...status.looking_back.map((line) => element("li", {}, line)));
  $("overview").replaceChildren(...status.overview.map((line) => element("li", {}, line)));
  $("totals").hidden = !status.overview.length;
  showLearning(status);
  map.show(likeness);
  $("empty").hidden = !isEmpty;
  $("charts").hidden = isEmpty;
  charts ??= new Charts((number) => { episodeList.choose(number); $("episode-card").scrollIntoView(); }, (range) => talkers.choose(range));
  if (!isEmpty) charts.show(timeline, episodes.episodes, status.novel_from);
  episodeList.show(episodes, status.open_episodes);
}

function showLearning({ learning_progress: done, scales_ready: scales }) {
  $("learning").hidden = scales === SCALES;
  $("learned").value = done < 1 ? done : scales / SCALES;
  setText("learning-text", done < 1
    ? `Learning: ${Math.floor(done * 100)}% of the first windows seen.`
    : `${scales} of ${SCALES} scales of time are learned; the coarser ones find smaller attacks.`);
}

async function ask(name, query = {}) {
  const search = String(new URLSearchParams(chosenWatch === null ? query : { ...query, watch: chosenWatch }));
  const response = await fetch(`api/${name}${search && `?${search}`}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function refresh() {
  if (showWatches(await ask("watches"))) return;
  const [status, timeline, episodes, likeness] = await Promise.all(["status", "timeline", "episodes", "likeness"].map((name) => ask(name)));
  render({ status, timeline, episodes, likeness });
}

async function poll() {
  const problem = await refresh().then(() => "", (error) => error.message === "Not Found"
    ? "There is no such watch yet, or no traffic."
    : "The daemon does not answer, so what follows may be out of date. Trying again…");
  setTimeout(poll, POLL_MS);
  document.body.classList.toggle("stale", Boolean(problem));
  setText("offline", problem);
}

if (!report) poll();
else if (!showWatches(report.watches)) {
  reported = Object.hasOwn(report.by_watch, chosenWatch) && chosenWatch !== null ? report.by_watch[chosenWatch] : report;
  if (reported.status) render(reported);
  else setText("sentence", "This report has no such watch, or no traffic.");
}
