// The overview of many watches, worst first, and the exporters' health.

const chosenWatch = new URLSearchParams(location.hash.slice(1)).get("watch");
const WATCH_STATES = { major: "major episode", minor: "minor episode", waiting: "no traffic yet", learning: "learning", normal: "normal" };

// Each watch has its own charts, which start afresh.
addEventListener("hashchange", () => location.reload());

function showWatches({ input, verdict, problem, watches, exporter_table: [headings, ...exporters] }, canOpen) {
  const isOverview = watches.length > 0 && chosenWatch === null;
  document.body.classList.toggle("overview", isOverview);
  $("back").hidden = chosenWatch === null;
  $("exporters").hidden = !exporters.length;
  replaceIfChanged("exporter-table", exporters, () => table(headings, exporters));
  if (!isOverview) return false;
  const troubled = watches.filter(({ state }) => state === "major" || state === "minor");
  document.title = `${input} · netdensest`;
  $("state").dataset.state = problem ? "waiting" : troubled[0]?.state ?? (watches.some(({ state }) => state === "normal") ? "normal" : "learning");
  setText("input", input);
  setText("sentence", problem ?? (troubled.length ? `An episode is open on ${troubled.length} of ${watches.length} watches.` : `No episode is open on ${counted(watches.length, "watch").replace(/hs$/, "hes")}.`));
  setText("verdict", verdict);
  const row = ({ watch, description, state, major_episodes: major, minor_episodes: minor, packets }) => [
    element("span", {},
      element(canOpen(watch) ? "a" : "span", { href: `#${new URLSearchParams({ watch })}` }, watch),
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
