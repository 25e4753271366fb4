// The view Episode: what it is, how to drop it, who sent it, and when it came before.

import { STATE_SECONDS, useDocument } from "./api.js";
import { Chart } from "./chart.js";
import { EpisodeActions } from "./episode-actions.js";
import { epoch, packetRate, percent, rangeText } from "./format.js";
import { html } from "./libraries.js";
import { actionLines, IncidentTable, otherAttacks, watchLink } from "./now.js";
import { Card, Choices, CopyButton, Facts, Loaded, Steady, Table, useTitle } from "./parts.js";
import { episodeLink, linkTo } from "./place.js";
import { report } from "./report.js";
import { SeriesChart } from "./series-chart.js";

const CHART_POINTS = 300;
const CHART_SECONDS = 10; // between two requests for the chart of an open episode's targets
const MAX_LINKED_EPISODES = 20;
const SYNTAX_NAMES = { gobgp: "GoBGP", exabgp: "ExaBGP", bird: "BIRD" };

export function EpisodeView({ place, session }) {
  const found = useDocument(`episodes/${encodeURIComponent(place.episode)}`, {}, STATE_SECONDS);
  const episode = found.data;
  const title = episode?.subject ?? `Episode ${place.episode}`;
  useTitle(title);
  return html`
    <${Steady} tag="h1" class="headline ${episode?.is_open ? episode.severity : ""}">${title}<//>
    <${Loaded} from=${found}>${(data) => html`<${EpisodeParts} episode=${data} ...${{ place, session }} />`}<//>`;
}

function EpisodeParts({ episode, place, session }) {
  const isAlone = Boolean(report?.only_episode); // so there is nowhere to link to
  const explore = { view: "explore", watch: episode.watch, range: rangeText(...episode.chart), order: "packets" };
  const linked = (name, value) =>
    isAlone || !/^[\da-f.:/]+$/.test(value)
      ? value
      : html`<a href=${linkTo({ ...explore, [name]: value })}>${value}</a>`;
  const firstFacts = episode.facts.findIndex(([label]) => label === "Why") + 1;
  const later = [
    ["Done", actionLines(episode.actions, episode.is_open)],
    ["Also", otherAttacks(episode)],
  ];
  const sibling = ([number, watch]) =>
    html`<a key=${number} href=${episodeLink(number)}>${number}${watch && ` on ${watch}`}</a>`;
  const siblings = !isAlone && episode.same_incident.slice(-MAX_LINKED_EPISODES).map(sibling);
  return html`
    <p>
      <span class="grade ${episode.severity}">${episode.severity}</span>
      ${` Episode ${episode.episode}`}${episode.name && ` “${episode.name}”`}
      ${episode.watch && html` on ${isAlone ? episode.watch : watchLink(episode.watch)}`}
      ${episode.is_open ? ` ${report ? "was" : "is"} still open.` : " has ended."}
    </p>
    <div class="columns">
      <${Card} id="facts"><${Facts} facts=${[...episode.facts.slice(0, firstFacts), ...later]} /><//>
      <${Filter} episode=${episode} place=${place} />
    </div>
    ${!report && html`<${EpisodeActions} episode=${episode} session=${session} />`}
    <${EpisodeTraffic} episode=${episode} explore=${!isAlone && explore} />
    <${Card} title="Earlier incidents like it" id="earlier">
      ${
        episode.earlier.length
          ? html`<${IncidentTable} incidents=${episode.earlier.map((each) => each.incident)}
              remarks=${episode.earlier.map((each) => each.likeness)} />`
          : html`<p class="quiet">None on record had its sources, or its target and vector.</p>`
      }
    <//>
    <div class="columns">
      <${Card} title="What it was">
        <${Facts} facts=${[
          ...episode.facts.slice(firstFacts),
          ["Incident", siblings?.length > 0 && html`<span class="links">Its other episodes: ${siblings}</span>`],
        ]} />
        ${episode.tables.filter(([[first]]) => first !== "Rate").map(([headings, ...rows]) => shareTable(headings, rows, (cell) => linked("target", cell)))}
      <//>
      <${Sources} episode=${episode} linked=${(cell) => linked("source", cell)} />
    </div>`;
}

function shareTable(headings, rows, linked) {
  const row = ([first, ...rest], i) => ({
    key: `${first} ${rows.findIndex(([each]) => each === first) - i}`,
    cells: [linked(first), ...rest],
  });
  return html`<${Table} key=${headings[0]} headings=${headings} rows=${rows.map(row)} />`;
}

function Filter({ episode: { filters, no_filter: reason, filter_cost: cost }, place }) {
  const form = filters.find(({ syntax }) => syntax === place.syntax) ?? filters[0];
  if (!form) return html`<${Card} title="Filter" id="filter"><p>${reason}</p><//>`;
  const choice = ({ syntax }) => [SYNTAX_NAMES[syntax] ?? syntax, linkTo({ ...place, syntax }), syntax === form.syntax];
  const copy = form.text && html`<${CopyButton} text=${form.text} source="filter-text">Copy filter<//>`;
  return html`<${Card} title="Filter" id="filter" tools=${copy}>
    <${Choices} label="Syntax" choices=${filters.map(choice)} />
    ${form.text && html`<${Steady} tag="pre" id="filter-text" tabindex="0">${form.text}<//>`}
    ${form.note && html`<p class="refusal">${form.note}</p>`}
    <${Steady} tag="p" class="quiet">${cost}<//>
  <//>`;
}

function EpisodeTraffic({ episode, explore }) {
  const { watch, chart: span, main_targets: targets, is_open: isOpen } = episode;
  const range = { watch, since: span[0], until: span[1] };
  const timeline = useDocument(
    explore ? "timeline" : null,
    { ...range, points: CHART_POINTS },
    isOpen ? STATE_SECONDS : null,
  );
  const target = targets.join(",");
  const asked = { ...range, target, by: "service", order: "packets" };
  const live = useDocument(target && !report ? "series" : null, asked, isOpen ? CHART_SECONDS : null);
  const charted = report?.charts[episode.episode];
  // The range of an open episode keeps growing, which does not make the last answer a wrong one.
  const ofTargets = report ? charted && { data: charted, isCurrent: true } : target && { ...live, isCurrent: true };
  const ended = episode.ended ? epoch(episode.ended) : span[1];
  const bands = [{ isMajor: episode.severity === "major", from: epoch(episode.began), to: ended }];
  const link = explore && html`<a href=${linkTo({ ...explore, target, by: "source" })}>Explore</a>`;
  const all = ({ time, end, packet_rate: values }) =>
    !time.length
      ? html`<p class="quiet">No traffic is remembered for this time.</p>`
      : html`<${Chart} label="Mean packets a second on ${watch ?? "the link"}" since=${time} until=${end} span=${span}
      series=${[{ label: "All traffic", values, colour: "row0", shape: "bar" }]} format=${packetRate} bands=${bands} />`;
  return html`<${Card} title="Traffic over time" tools=${link}>
    <div class="columns">
      ${explore && html`<div><${Loaded} from=${{ ...timeline, isCurrent: true }}>${all}<//></div>`}
      ${
        ofTargets &&
        html`<div><${Loaded} from=${ofTargets}>
          ${(answer) => html`<${SeriesChart} answer=${answer} label="Mean packets a second to ${targets.join(" and ")}" span=${span} bands=${bands} />`}
        <//></div>`
      }
      ${!explore && !ofTargets && html`<p class="quiet">It has no main target, or its time is no longer remembered.</p>`}
    </div>
  <//>`;
}

function Sources({ episode, linked }) {
  const lists = Object.entries({
    "Prefixes that gained": episode.top_prefixes,
    "Sources that gained": episode.top_sources,
    "Prefixes that lost": episode.lost_prefixes,
    "Sources that lost": episode.lost_sources,
  }).filter(([, changes]) => changes.length);
  const row = (each) => [each.source ?? each.prefix, percent(each.share), percent(each.usual_share)];
  return html`<${Card} title="Sources" id="sources">
    <p class="quiet">${lists.length ? "The shares are of all the packets at that time." : "No source stood out."}</p>
    ${lists.map(([name, changes]) => shareTable([name, "Share", "Usually"], changes.map(row), linked))}
  <//>`;
}
