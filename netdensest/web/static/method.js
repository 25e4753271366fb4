// The view Method: each window's distance to the nearest past one, and when that was.

import { STATE_SECONDS, useDocument } from "./api.js";
import { Chart, incidentBands, RangeSteps } from "./chart.js";
import { DistanceMatrix } from "./distance-matrix.js";
import { bitRate, counted, packetRate, rangeText, readRangeText, total, whole, withZone } from "./format.js";
import { html, useEffect } from "./libraries.js";
import { Card, Loaded, useTitle } from "./parts.js";
import { goTo, linkTo, replacePlace } from "./place.js";

const SCALES = 4; // of time, on which the analysis learns, as in detect/constants.py
const TIMELINE_POINTS = 1500;
const SHADED_INCIDENTS = 200; // of each severity
const SHADING_SECONDS = 10; // between two requests for those
const MOSTLY_GAPS_SHARE = 0.01; // if the traffic covers less of its time, the charts open on its last stretch
const MIN_STRETCH_GAP_SECONDS = 600;

export function MethodView({ place }) {
  const found = useDocument("status", { watch: place.watch }, STATE_SECONDS);
  useTitle("Method");
  // Without a watch, the daemon answers for the worst. The URL then names it, so that it stays.
  const chosen = found.isCurrent && found.data.watch;
  useEffect(() => {
    if (chosen && !place.watch) replacePlace({ ...place, watch: chosen });
  }, [chosen, place]);
  return html`
    <h1 class="hidden">Method</h1>
    <${Loaded} from=${found}>${(status) => html`
      <${Matching} status=${status} />
      <${Windows} key=${status.watch} status=${status} place=${place} />
      <${DistanceMatrix} watch=${status.watch} place=${place} />`}
    <//>`;
}

function Matching({ status }) {
  const { windows, learning_progress: learned, scales_ready: scales, typical_distance: typical } = status;
  const skipped = total(Object.values(status.skipped));
  const lines = [
    `${counted(status.packets, "packet")}${windows ? ` in ${counted(windows, "window")}` : ""}${skipped ? `; ${whole(skipped)} skipped` : ""}.`,
    typical !== null && `The typical distance is ${typical.toFixed(2)}.`,
    learned < 1 && `Learning: ${Math.floor(learned * 100)}% of the first windows are seen.`,
    learned >= 1 &&
      scales < SCALES &&
      `${scales} of ${SCALES} scales of time are learned; the coarser ones find smaller attacks.`,
    status.blind_spots,
  ];
  return html`<${Card} title="The match${status.watch ? ` on ${status.watch}` : ""}" id="matching">
    <p class="quiet">Each window's mix of sources meets past windows in a tournament, and the nearest one wins.
      ${" "}Distance 0 is the same mix, and 1 is no source in common.</p>
    <p>${lines.filter(Boolean).join(" ")}</p>
    ${status.looking_back.map((line) => html`<p>${line}</p>`)}
  <//>`;
}

function Windows({ status: { watch, novel_from: novelFrom }, place }) {
  const zoom = readRangeText(place.zoom);
  const found = useDocument(
    "timeline",
    { watch, since: zoom?.[0], until: zoom?.[1], points: TIMELINE_POINTS },
    STATE_SECONDS,
  );
  const now = useDocument("now", { watch, limit: SHADED_INCIDENTS }, SHADING_SECONDS).data;
  const all = html`<div class="choices"><a href=${linkTo({ ...place, zoom: "all" })}>All</a></div>`;
  const charts = (timeline) => {
    if (!timeline.time.length)
      return html`<${Card} title="Windows" tools=${all}><p class="quiet">There is no traffic in this time.</p><//>`;
    const span = zoom ?? openingSpan(timeline, place.zoom === "all");
    const bands = incidentBands(now, span[1]);
    const bandAt = (time) => bands.find(({ from, to }) => from <= time && time <= to);
    const isShown = (i) => timeline.end[i] > span[0];
    const column = (values, wanted = () => true) => values.map((value, i) => (isShown(i) && wanted(i) ? value : null));
    const line = (label, values, colour = "row0", shape = "line") => ({ label, values: column(values), colour, shape });
    const inEpisode = timeline.time.map((time, i) => bands.some(({ from, to }) => from < timeline.end[i] && time < to));
    const dots = (label, colour, wanted) => ({
      label,
      values: column(timeline.match_time, wanted),
      colour,
      shape: "dots",
    });
    const earliest = column(timeline.match_time).reduce((least, time) => Math.min(least, time ?? least), span[0]);
    const margin = (span[1] - earliest) / 50;
    const shared = {
      since: timeline.time,
      until: timeline.end,
      span,
      bands,
      onDrag: (...ends) => goTo({ ...place, zoom: rangeText(...ends) }),
      onClick: (time) => bandAt(time) && goTo({ view: "episode", episode: bandAt(time).number }),
    };
    const steps = html`<div class="fields">
      <${RangeSteps} span=${span} linkOf=${(...ends) => linkTo({ ...place, zoom: rangeText(...ends) })} />${all}
    </div>`;
    return html`
      <${Card} title="Windows" id="windows" tools=${steps}>
        <p class="quiet">Episodes are shaded and numbered, minor ones in grey. Drag to zoom.</p>
        <div class="columns">
          <${Chart} ...${shared} label="Packets a second" format=${packetRate}
            series=${[line("Busiest window", timeline.peak_rate, "rest"), line("Mean", timeline.packet_rate)]} />
          <${Chart} ...${shared} label="Bits a second" format=${bitRate} series=${[line("Mean", timeline.bit_rate)]} />
          <${Chart} ...${shared} label="Distance to the nearest past window" range=${[0, 1]}
            format=${(value) => value.toFixed(2)} series=${[line("Largest", timeline.distance)]} />
          <${Chart} ...${shared} label="Novelty" range=${[0, 4 * novelFrom]} format=${(value) => value.toFixed(1)}
            series=${[
              line("Highest", timeline.novelty),
              line(
                "Unusual from",
                timeline.time.map(() => novelFrom),
                "major",
                "dashes",
              ),
            ]} />
        </div>
      <//>
      <${Card} title="Recurrence" id="recurrence">
        <p class="quiet">Each moment, and the past one most like it. An episode that has returned is an orange cluster at the height of its earlier visit.</p>
        <${Chart} ...${shared} label="The time of the nearest past window" isTimeUp height=${320} format=${withZone}
          range=${[earliest - margin, span[1] + margin]}
          series=${[dots("Outside episodes", "row0", (i) => !inEpisode[i]), dots("In an episode", "major", (i) => inEpisode[i])]} />
      <//>`;
  };
  return html`<${Loaded} from=${found}>${charts}<//>`;
}

function openingSpan({ time, end }, wantsAll) {
  const [first, last] = [time[0], Math.max(end.at(-1), time[0] + 1)];
  const isMostlyGaps = total(time.map((start, i) => end[i] - start)) < MOSTLY_GAPS_SHARE * (last - first);
  const lastStretch = time.findLast((start, i) => start - end[i - 1] > MIN_STRETCH_GAP_SECONDS);
  return [isMostlyGaps && !wantsAll ? (lastStretch ?? first) : first, last];
}
