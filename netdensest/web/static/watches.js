// The view Watches: all of them with their states and rates, and the exporters' health.

import { useDocument } from "./api.js";
import { compact, counted, whole } from "./format.js";
import { html, useLayoutEffect, useRef } from "./libraries.js";
import { watchLink } from "./now.js";
import { Card, Loaded, Table, useTitle } from "./parts.js";
import { linkTo, replacePlace } from "./place.js";
import { report } from "./report.js";

const WATCHES_SECONDS = 5; // between two requests
const LISTED_WATCHES = 100; // unless all are asked for
const STATE_WORDS = {
  major: "major episode",
  minor: "minor episode",
  waiting: "no traffic",
  learning: "learning",
  degraded: "input degraded",
  normal: "normal",
};
const byName = new Intl.Collator("en", { numeric: true }).compare;
const byField = (field) => (a, b) => (b[field] ?? -1) - (a[field] ?? -1);
const stateRank = ({ state }) => Object.keys(STATE_WORDS).indexOf(state);
// Each column's label, how it sorts at first, and its class.
const COLUMNS = {
  name: ["Watch", (a, b) => byName(a.watch, b.watch)],
  state: ["State", (a, b) => stateRank(a) - stateRank(b)],
  bits: ["Bits/s", byField("bits_per_second")],
  packets: ["Packets/s", byField("packets_per_second"), "optional"],
  major: ["Major", byField("major_episodes")],
  minor: ["Minor", byField("minor_episodes"), "optional"],
};

export function WatchesView({ place }) {
  const found = useDocument("watches", {}, WATCHES_SECONDS);
  useTitle("Watches");
  const exporters = ([headings, ...rows]) =>
    rows.length > 0 &&
    html`<${Card} title="Exporters" id="exporters">
      <${Table} class="wide" headings=${headings} rows=${rows.map((cells) => ({ key: cells[0], cells }))} />
    <//>`;
  return html`
    <h1 class="hidden">Watches</h1>
    <${Loaded} from=${found}>${(data) => html`<${WatchList} ...${{ place, ...data }} />${exporters(data.exporter_table)}`}<//>`;
}

// Unless a column is chosen, the worst watch comes first, as the daemon has them.
function WatchList({ place, watches, verdict }) {
  const field = useRef(null);
  useLayoutEffect(() => {
    if (field.current && field.current.value !== (place.find ?? "")) field.current.value = place.find ?? "";
  }, [place.find]);
  if (!watches.length) {
    return html`<${Card} title="Watches"><p>There are none, so the whole input is judged as one.</p><//>`;
  }
  const [isReversed, sorted] = [place.sort?.startsWith("-"), place.sort?.replace(/^-/, "")];
  const wanted = (place.find ?? "").trim().toLowerCase();
  const fitting = watches.filter((each) =>
    `${each.watch} ${each.description} ${STATE_WORDS[each.state]}`.toLowerCase().includes(wanted),
  );
  if (Object.hasOwn(COLUMNS, sorted)) fitting.sort((a, b) => COLUMNS[sorted][1](a, b) * (isReversed ? -1 : 1));
  const heading = ([name, [label, , kind]]) => {
    const isAscending = (name === "name") !== isReversed;
    const arrow = name === sorted && (isAscending ? " ↑" : " ↓");
    const href = linkTo({ ...place, sort: name === sorted && !isReversed ? `-${name}` : name });
    const sort = arrow ? (isAscending ? "ascending" : "descending") : undefined;
    return { label: html`<a href=${href}>${label}${arrow}</a>`, class: kind, sort };
  };
  const row = (each) => ({
    key: each.watch,
    cells: [
      html`${watchLink(each.watch)} <span class="quiet">${each.description}</span>`,
      html`<span class="state ${each.state}">${STATE_WORDS[each.state]}</span>`,
      compact(each.bits_per_second),
      compact(each.packets_per_second),
      whole(each.major_episodes),
      whole(each.minor_episodes),
    ],
  });
  const shown = place.limit === "all" ? fitting : fitting.slice(0, LISTED_WATCHES);
  const count = counted(watches.length, "watch", "watches");
  const search = html`<input type="search" ref=${field} aria-label="Find a watch" placeholder="Find a watch"
    autocapitalize="off" onInput=${(event) => replacePlace({ ...place, find: event.target.value })} />`;
  return html`<${Card} title=${wanted ? `${whole(fitting.length)} of ${count}` : count} id="watches" tools=${search}>
    <p class="quiet">${!report && "The rates are those of the last few seconds. "}The counts are of open and past episodes. ${verdict}</p>
    <${Table} headings=${Object.entries(COLUMNS).map(heading)} rows=${shown.map(row)} />
    ${shown.length < fitting.length && html`<p><a href=${linkTo({ ...place, limit: "all" })}>Show all ${whole(fitting.length)}</a></p>`}
  <//>`;
}
