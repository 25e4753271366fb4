// The overview of many watches, worst first, and the exporters' health.

const chosenWatch = new URLSearchParams(location.hash.slice(1)).get("watch");
const WATCH_STATES = { major: "major episode", minor: "minor episode", waiting: "no traffic", learning: "learning", degraded: "input degraded", normal: "normal" };

// Each watch has its own charts, which start afresh.
addEventListener("hashchange", () => location.reload());

function showWatches({ input, verdict, problem, silences, timezone, warnings, worst, watches, exporter_table: [headings, ...exporters] }) {
  useTimeZone(timezone);
  const isOverview = watches.length > 0 && chosenWatch === null;
  document.body.classList.toggle("overview", isOverview);
  $("back").hidden = chosenWatch === null;
  $("silences").hidden = !silences.length;
  replaceIfChanged("silences", silences, () => element("div", {}, ...silences.map((line) => element("div", {}, line))));
  $("exporters").hidden = !exporters.length;
  replaceIfChanged("exporter-table", exporters, () => table(headings, exporters));
  if (!isOverview) return false;
  const troubled = watches.filter(({ state }) => state === "major" || state === "minor");
  document.title = `${input} · netdensest`;
  const isIn = (wanted) => watches.some(({ state }) => state === wanted);
  const calm = isIn("degraded") ? "degraded" : watches.some((each) => each.major_episodes) ? "recent" : isIn("normal") ? "normal" : isIn("learning") ? "learning" : "waiting";
  const all = `${whole(watches.length)} ${watches.length === 1 ? "watch" : "watches"}`;
  const open = worst && `On ${worst.watch}: ${worst.sentence} An episode is open on ${troubled.length} of ${all}.`;
  $("state").dataset.state = troubled[0]?.state ?? (problem ? "waiting" : calm);
  setText("input", input);
  setText("sentence", [open, problem].filter((text) => text).join(" ") || (calm === "waiting" ? `No input: there is no traffic on ${all}.` : `${calm === "degraded" ? "The input has a fault. " : ""}No episode is open on ${all}.`));
  setText("verdict", verdict);
  setText("advice", warnings.join(" "));
  const row = ({ watch, description, state, major_episodes: major, minor_episodes: minor, packets }) => [
    element("span", {},
      element("a", { href: `#${new URLSearchParams({ watch })}` }, watch),
      description && element("span", { className: "quiet" }, ` ${description}`)),
    element("b", { className: state }, WATCH_STATES[state]), whole(major), whole(minor), compact(packets),
  ];
  replaceIfChanged("watch-table", watches, () => table(["Watch", "Now", "Major", "Minor", "Packets"], watches.map(row)));
  return true;
}

function replaceIfChanged(id, data, build) {
  const text = JSON.stringify(data);
  if ($(id).shown === text) return;
  const focused = document.activeElement?.getAttribute("href");
  $(id).shown = text;
  $(id).replaceChildren(build());
  [...$(id).querySelectorAll("a")].find((link) => link.getAttribute("href") === focused)?.focus();
}
