// The view Now: is anything wrong?

import { change, STATE_SECONDS, useDocument } from "./api.js";
import { Explanation } from "./explanation.js";
import { duration, epoch, rates, whole, withZone } from "./format.js";
import { html } from "./libraries.js";
import { Card, Choices, Facts, Loaded, Steady, Table, useAction, useTitle } from "./parts.js";
import { episodeLink, linkTo } from "./place.js";
import { report } from "./report.js";

const LISTED_INCIDENTS = 10; // that have ended, unless more are asked for
const MAX_LISTED_INCIDENTS = 1000;
const MAX_NAMED_WATCHES = 5;
const EXPLANATION_SECONDS = 30; // between two requests

export function NowView({ place, session }) {
  const limit = +place.limit || LISTED_INCIDENTS;
  const found = useDocument("now", { watch: place.watch, limit }, STATE_SECONDS);
  const isDown = found.error?.status === 0;
  const now = found.error && found.error.status < 500 && !isDown ? null : found.data;
  const sentence = isDown ? "The daemon does not answer, so nothing is known of the traffic now." : now?.sentence;
  useTitle(sentence ?? "Now");
  return html`
    <h1 class="headline ${isDown ? "down" : now?.state}">
      ${report && now?.time && html`<span class="quiet">At the end: </span>`}
      <${Steady} tag="span">${sentence ?? "Now"}<//>
    </h1>
    <${Loaded} from=${found}>${(data) => html`<${NowParts} now=${data} ...${{ place, session, limit }} />`}<//>`;
}

function NowParts({ now, place, session, limit }) {
  const [run, outcome] = useAction();
  const time = epoch(now.time);
  const isCalm = now.time && !now.open.some(({ severity }) => severity === "major");
  const watch = place.watch ?? defaultWatch(session);
  const title = `What stands out${report ? "" : " in the last hour"}${watch && !place.watch ? ` on ${watch}` : ""}`;
  const fault = (each) => html`<li key=${each.kind + each.began}>
    <b>${each.summary}.</b> ${each.cure && `${each.cure}. `}
    <span class="quiet">It has lasted ${duration(Math.max(time - epoch(each.began), 0))}.</span>
  </li>`;
  return html`
    <${Steady} class="quiet">
      ${now.time && html`<p>The traffic's time is ${withZone(time)}.</p>`}
      ${now.notes.map((note) => html`<p key=${note}>${note}</p>`)}
    <//>
    ${now.open.map((each) => html`<${OpenIncident} key=${each.incident} incident=${each} time=${time} />`)}
    ${
      now.faults.length + now.warnings.length > 0 &&
      html`<${Card} title="Faults and warnings" id="faults"><${Steady} tag="ul" class="plain">
        ${now.faults.map(fault)}
        ${now.warnings.map((warning) => html`<li key=${warning}>${warning}</li>`)}
      <//><//>`
    }
    ${
      isCalm &&
      html`<${Card} title=${title} tools=${html`<a href=${linkTo({ view: "explore", watch })}>Explore</a>`}>
        <${Explanation} asked=${{ watch }} place=${{ view: "explore", watch }} seconds=${EXPLANATION_SECONDS} />
      <//>`
    }
    ${now.silences.length > 0 && html`<${Card} title="Silences"><${Silences} ...${{ silences: now.silences, session, run }} /><//>`}
    ${outcome}
    <${EndedIncidents} now=${now} place=${place} limit=${limit} />`;
}

// A customer cannot ask about the whole input.
export const defaultWatch = (session) => (session.is_customer ? session.watches[0] : undefined);

export const watchLink = (watch) => html`<a href=${linkTo({ view: "now", watch })}>${watch}</a>`;

export function actionLines(actions, isOpen) {
  return actions.length ? actions.map((action) => html`<div>${action}</div>`) : isOpen && !report && "Nothing so far.";
}

export function otherAttacks({ other_attacks: others }) {
  const line = ({ episode, subject, watch }) =>
    html`<div key=${episode}><a href=${episodeLink(episode)}>${subject}</a>${watch && ` on ${watch}`}</div>`;
  return others.length > 0 && others.map(line);
}

function OpenIncident({ incident: each, time }) {
  const others = each.other_watches;
  const more = others.length > MAX_NAMED_WATCHES ? ` and ${whole(others.length - MAX_NAMED_WATCHES)} more` : "";
  const alsoOn = others.length > 0 && `, and seen on ${others.slice(0, MAX_NAMED_WATCHES).join(", ")}${more}`;
  const pair = (kind) => {
    const [packets, bits] = [each[`${kind}packets_per_second`], each[`${kind}bits_per_second`]];
    return each.packets_per_second && packets !== null && rates(packets, bits);
  };
  const facts = [
    ["Watch", each.watch && html`${watchLink(each.watch)}${alsoOn}`],
    ["Now", pair("present_") && html`<b>${pair("present_")}</b>`],
    ["Peak", pair("peak_")],
    ["Mean", pair("")],
    ["Since", withZone(epoch(each.began)) + (time ? `, ${duration(Math.max(time - epoch(each.began), 0))}` : "")],
    ["Done", actionLines(each.actions, true)],
    ["Also", otherAttacks(each)],
  ];
  return html`<section class="card incident ${each.severity}">
    <div class="heading">
      <h2><a href=${episodeLink(each.episode)}>${each.subject}</a></h2>
      <span class="grade ${each.severity}">${each.severity}, episode ${each.episode}</span>
    </div>
    <${Facts} facts=${facts} />
  </section>`;
}

// `run` is that of a `useAction` which outlives the last silence.
export function Silences({ silences, session, run }) {
  const remove = (id) => run(async () => (await change("DELETE", `silences/${id}`)).message);
  const item = ({ id, source, target, watch, until, seconds, reason }) => {
    const scope = [source && `from ${source}`, target && `to ${target}`, watch && `on ${watch}`].filter(Boolean);
    const end = until ? `until ${withZone(epoch(until))}` : `for ${duration(seconds)}`;
    return html`<li key=${id} class="row">
      <span>${scope.length ? `Traffic ${scope.join(" ")}` : "All traffic"} is silenced ${end}${reason ? `: ${reason}` : "."}</span>
      ${session.role === "operator" && html`<button type="button" onClick=${() => remove(id)}>End silence ${id}</button>`}
    </li>`;
  };
  return html`<ul class="plain" id="silences">${silences.map(item)}</ul>`;
}

function EndedIncidents({ now: { ended, ended_count: counts }, place, limit }) {
  const showsMinor = place.severity === "all";
  const count = counts.major + (showsMinor ? counts.minor : 0);
  const shown = ended.filter(({ severity }) => showsMinor || severity === "major").slice(0, limit);
  const choices = [
    [`Major (${whole(counts.major)})`, linkTo({ ...place, severity: null }), !showsMinor],
    [`All (${whole(counts.major + counts.minor)})`, linkTo({ ...place, severity: "all" }), showsMinor],
  ];
  const more = linkTo({ ...place, limit: Math.min(5 * limit, MAX_LISTED_INCIDENTS) });
  return html`<${Card} title="Earlier incidents" id="ended" tools=${html`<${Choices} label="Severity" choices=${choices} />`}>
    ${shown.length ? html`<${IncidentTable} incidents=${shown} />` : html`<p class="quiet">There are none.</p>`}
    ${count > limit && limit < MAX_LISTED_INCIDENTS && html`<p><a href=${more}>Show more</a></p>`}
  <//>`;
}

// `remarks` has a further text for each incident.
export function IncidentTable({ incidents, remarks = [] }) {
  const row = (each, i) => {
    const title = `${each.subject}${each.name ? ` “${each.name}”` : ""}`;
    const about = [`Episode ${each.episode}`, each.severity, each.watch && `on ${each.watch}`]
      .filter(Boolean)
      .join(", ");
    const what = html`${report?.only_episode ? title : html`<a href=${episodeLink(each.episode)}>${title}</a>`}
      <div class="quiet">${[`${about}.`, remarks[i] && `${remarks[i]}.`, ...each.actions].filter(Boolean).join(" ")}</div>
      ${otherAttacks(each)}`;
    const length = each.ended ? duration(epoch(each.ended) - epoch(each.began)) : "open";
    const peak = each.peak_packets_per_second ? rates(each.peak_packets_per_second, each.peak_bits_per_second) : "";
    return { key: each.episode, cells: [what, withZone(epoch(each.began)), length, peak] };
  };
  return html`<${Table} class="stacks" headings=${["What", "Began", "Lasted", "Peak"]} rows=${incidents.map(row)} />`;
}
