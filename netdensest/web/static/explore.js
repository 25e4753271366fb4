// The view Explore: a range, a selection and dimensions give a chart and a table.

import { request, useDocument } from "./api.js";
import { RangeSteps } from "./chart.js";
import { Explanation } from "./explanation.js";
import {
  bitRate,
  capitalized,
  compact,
  epoch,
  HOUR,
  percent,
  rangeText,
  rates,
  readRangeText,
  toMinute,
} from "./format.js";
import { html, useEffect, useRef } from "./libraries.js";
import { defaultWatch } from "./now.js";
import { Card, Choices, Loaded, submitted, Table, useAction, useTitle } from "./parts.js";
import { goTo, linkTo } from "./place.js";
import { REPORT_DIMENSIONS, report } from "./report.js";
import { SeriesChart, seriesSpan } from "./series-chart.js";

const RANGES = { "1 h": "last 1h", "6 h": "last 6h", "1 day": "last 1d", "7 days": "last 7d", All: "all" };
const LISTED_ROWS = 10; // unless more are asked for
const MAX_LISTED_ROWS = 1000;
const SERIES_SECONDS = 15; // between two requests for a range that ends now
const MIN_SHOWN_ERROR = 0.005;
const UNKNOWN_KEYS = ["unknown", "local", "unwatched"]; // which no selection can name
const ENDS = ["source", "target"];
const CRITERIA = ["host", ...ENDS, "service", "exporter", "interface", "in-interface", "out-interface", "asn"].concat(
  ENDS.flatMap((end) => [`${end}-asn`, `${end}-country`]),
);

export function ExploreView({ place, session }) {
  const selection = Object.fromEntries(CRITERIA.filter((name) => place[name]).map((name) => [name, place[name]]));
  const watch = place.watch ?? defaultWatch(session);
  const asked = {
    ...selection,
    watch,
    range: place.range ?? (report ? "all" : RANGES["1 h"]),
    by: place.by ?? (Object.keys(selection).length && !report ? "conversation" : "source"),
    order: place.order ?? "bits",
    limit: +place.limit || LISTED_ROWS,
  };
  const found = useSeries(asked);
  useTitle("Explore");
  // On a phone, the result of a choice may be off the screen.
  useInView("selection", JSON.stringify(selection));
  useInView("explained", found.data && place.explain);
  const explained = html`<${Card} title="What stands out" id="explained" tools=${html`<div class="choices">
      <a href=${linkTo({ ...place, range: place.explain })}>Zoom to it</a>
      <a href=${linkTo({ ...place, explain: null })}>Close</a>
    </div>`}>
    <${Explanation} asked=${{ ...selection, watch, range: place.explain }} place=${place} />
  <//>`;
  return html`
    <h1 class="hidden">Explore</h1>
    <${Controls} ...${{ place, asked, selection, session }} />
    <${Loaded} from=${found}>${(answer) => html`
      <${Card} id="chart"><${Overview} answer=${answer} place=${place} /><//>
      ${place.explain && explained}
      <${Rows} ...${{ answer, place, asked }} />`}
    <//>`;
}

function useInView(id, choice) {
  useEffect(() => {
    if (choice) document.getElementById(id)?.scrollIntoView({ block: "nearest" });
  }, [id, choice]);
}

// A long range is first estimated from some of its blocks, and then read in full.
function useSeries(asked) {
  const seconds = readRangeText(asked.range) ? null : SERIES_SECONDS;
  const quick = useDocument("series", { ...asked, estimate: true }, seconds);
  const isEstimate = quick.isCurrent && quick.data.is_estimate;
  const exact = useDocument(isEstimate ? "series" : null, asked, seconds);
  return isEstimate && exact.isCurrent ? exact : { ...quick, error: quick.error ?? (isEstimate ? exact.error : null) };
}

function dimensionsOf(session) {
  if (report) return REPORT_DIMENSIONS;
  const parts = ["", "-prefix", session.has_asns && "-asn", session.has_countries && "-country"];
  const ofEnds = ENDS.flatMap((end) => parts.filter((part) => part !== false).map((part) => end + part));
  const hasWatches = session.watches.length > 0 && !session.is_customer;
  const ofPlace = ["exporter", "interface", "out-interface", ...(hasWatches ? ["watch"] : [])];
  return ["conversation", ...ofEnds, "service", ...ofPlace, "hour"];
}

function Controls({ place, asked, selection, session }) {
  const rangeForm = useRef(null);
  useEffect(() => rangeForm.current.reset(), [asked.range]);
  const [first, ...later] = asked.by.split(",");
  const second = later.join(",");
  const dimensions = dimensionsOf(session);
  const choose = (...by) => goTo({ ...place, by: by.filter(Boolean).join(",") });
  const options = (names, chosen) =>
    [...new Set([...names, chosen])].map(
      (name) => html`<option key=${name} value=${name}>${name || "nothing"}</option>`,
    );
  const combinable = ["", ...dimensions.filter((name) => ![first, "conversation", "hour"].includes(name))];
  const range = ([label, text]) => [label, linkTo({ ...place, range: text, explain: null }), text === asked.range];
  const order = (name) => [capitalized(name), linkTo({ ...place, order: name }), name === asked.order];
  const chip = ([name, value]) => html`<a key=${name} class="chip" href=${linkTo({ ...place, [name]: null })}
    aria-label="Remove ${name} ${value}"><span class="quiet">${name}</span> ${value} ×</a>`;
  return html`<${Card}>
    <div class="fields">
      <form class="fields wide" ref=${rangeForm} onSubmit=${submitted((typed) => goTo({ ...place, range: typed.range.trim(), explain: null }))}>
        <label>Range <input name="range" defaultValue=${asked.range} autocapitalize="off"
          spellcheck=${false} placeholder=${report ? "all, or last 2h" : "yesterday, or tue 02:00..03:00"} /></label>
        <button type="submit">Show</button>
      </form>
      <div onClick=${() => rangeForm.current.reset()}>
        <${Choices} label="Common ranges" choices=${Object.entries(RANGES).map(range)} />
      </div>
      <label class="narrow">By <select value=${first}
        onChange=${({ target: { value } }) => choose(value, !["hour", second].includes(value) && second)}>
        ${options(dimensions, first)}
      </select></label>
      ${
        !report &&
        first !== "hour" &&
        html`<label class="narrow">And by <select value=${second} onChange=${(event) => choose(first, event.target.value)}>
          ${options(combinable, second)}
        </select></label>`
      }
      <${Choices} label="Unit" choices=${["bits", "packets"].map(order)} />
    </div>
    ${Object.keys(selection).length > 0 && html`<p class="links" id="selection">${Object.entries(selection).map(chip)}</p>`}
  <//>`;
}

function Overview({ answer, place }) {
  const { top } = answer;
  const span = seriesSpan(answer);
  const p95 = top.p95_bits_per_second ? ` The 95th percentile is ${bitRate(top.p95_bits_per_second)}.` : "";
  const mean = top.packets_per_second
    ? `The mean is ${rates(top.packets_per_second, top.bits_per_second)}.${p95}`
    : "The sample of this range has no such traffic.";
  // The steps are from the range that was asked for, or they would drift by the rounding to whole blocks.
  const asked = readRangeText(place.range) ?? span;
  return html`
    <div class="heading">
      <p id="summary">${mean}</p>
      <div class="fields">
        <${RangeSteps} span=${asked} linkOf=${(...ends) => linkTo({ ...place, range: rangeText(...ends), explain: null })} />
        <div class="choices"><a href=${linkTo({ ...place, explain: rangeText(...asked) })}>Explain</a></div>
      </div>
    </div>
    <${SeriesChart} answer=${answer} height=${260} marked=${readRangeText(place.explain)}
      onDrag=${(...ends) => goTo({ ...place, explain: rangeText(...ends) })} />
    <div class="quiet">
      ${answer.is_estimate && html`<p role="status">This is an estimate from some of the blocks. The others are being read…</p>`}
      ${top.notes.map((note) => html`<p key=${note}>${note}</p>`)}
      <p>Drag over the chart to see what stands out in that time. A row below narrows the selection.</p>
    </div>`;
}

// The place that has only a row's traffic, or null if that cannot be selected.
function narrowed(place, keys) {
  if (keys.hour) {
    const range = rangeText(epoch(keys.hour), epoch(keys.hour) + HOUR);
    return { ...place, range, by: null, explain: range };
  }
  const known = Object.entries(keys).filter(([, value]) => !UNKNOWN_KEYS.includes(value));
  const criteria = known.map(([name, value]) => [
    name === "interface" ? "in-interface" : name.replace(/-prefix$/, ""),
    name.endsWith("-asn") ? value.split(" ")[0] : value,
  ]);
  return criteria.length
    ? { ...place, ...(report && { host: null }), by: null, ...Object.fromEntries(criteria) }
    : null;
}

function Rows({ answer: { top, rows: charted }, place, asked }) {
  const [run, outcome] = useAction();
  const hasErrors = top.rows.some(({ error }) => error >= MIN_SHOWN_ERROR);
  const row = (each, i) => {
    const there = narrowed(place, each.keys);
    const label = each.keys.hour ? toMinute(epoch(each.key)) : each.key;
    const key = html`${i < charted.length && html`<i class="swatch row${i}"></i>`}
      ${there ? html`<a href=${linkTo(there)}>${label}</a>` : label}${each.name && ` “${each.name}”`}`;
    const error = hasErrors ? [each.error >= MIN_SHOWN_ERROR ? `±${percent(each.error)}` : ""] : [];
    const share = each.share === null ? "" : percent(each.share);
    return {
      key: each.key,
      cells: [key, compact(each.bits_per_second), compact(each.packets_per_second), share, ...error],
    };
  };
  const download = async () => {
    const text = await request("top", { ...asked, format: "csv" });
    const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
    Object.assign(document.createElement("a"), { href, download: `top-${top.by.replaceAll(",", "-")}.csv` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  };
  const headings = [
    capitalized(top.by.replaceAll(",", ", ")),
    { label: "Bits/s", class: top.order !== "bits" && "optional" },
    { label: "Packets/s", class: top.order === "bits" && "optional" },
    "Share",
    ...(hasErrors ? [{ label: "Error", class: "optional" }] : []),
  ];
  const more = linkTo({ ...place, limit: Math.min(5 * asked.limit, MAX_LISTED_ROWS) });
  return html`<${Card} title="The heaviest by ${top.order}" id="rows"
    tools=${html`<button type="button" onClick=${() => run(download)}>Download CSV</button>`}>
    ${outcome}
    <${Table} headings=${headings} rows=${top.rows.map(row)} />
    ${top.rows.length >= asked.limit && asked.limit < MAX_LISTED_ROWS && html`<p><a href=${more}>Show more</a></p>`}
  <//>`;
}
