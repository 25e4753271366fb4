// Answers the console's requests in a report, from the documents that report.py has embedded.

import { DAY, duration, epoch, HOUR, rangeText, readRangeText, total } from "./format.js";

export const report = JSON.parse(document.getElementById("report").textContent);
export const REPORT_DIMENSIONS = ["source", "target", "service", "hour"];

const SECONDS_OF = { m: 60, h: HOUR, d: DAY };
const MIN_STORED_SHARE = 0.98; // of a range, or a note says that it is only stored in part, as in query/ranges.py
const SAME_RANGE_TOLERANCE = 0.01; // of its length
const LONG_STEP_SECONDS = 1.5 * HOUR; // a step of this length or more counts as longer than an hour
const CHARTED_ROWS = 8; // as in query/series.py

export function answerFromReport(path, parameters) {
  const [, number] = path.split("/");
  if (number) return reportedEpisode(+number);
  if (path === "session" || path === "watches") return report[path];
  const own = documentsOf(parameters.watch, path);
  if (path === "series") return reportedSeries(own, parameters);
  if (path === "explanation") return reportedExplanation(own, parameters);
  if (path === "top") return asCsv(reportedSeries(own, parameters).top.rows);
  return path === "timeline" ? reportedTimeline(own.timeline, parameters) : own[path];
}

const missing = (message) => Object.assign(new Error(message), { status: 404 });

// Without a watch, what the whole input lacks comes from the worst watch or the only one.
function documentsOf(watch, path) {
  const names = report.watches?.watches.map((row) => row.watch) ?? [];
  if (watch && !names.includes(watch)) throw missing("this report has no such watch");
  const isQuestion = ["series", "explanation", "top"].includes(path);
  const isLacking = isQuestion ? names.length === 1 && !report.talkers.steps.length : !report[path];
  const own = watch || isLacking ? report.by_watch[watch ?? names[0]] : report;
  if (!own) throw missing("this report has no traffic");
  return own;
}

function reportedEpisode(number) {
  const records = [report, ...Object.values(report.by_watch)].flatMap((own) => own.episodes?.episodes ?? []);
  const record = records.find(({ episode }) => episode === number);
  if (!record) throw missing("this report has no such episode");
  return { ...record, ...report.details[number] };
}

function reportedTimeline(timeline, { since = -Infinity, until = Infinity }) {
  const isInside = (_, i) => timeline.end[i] > since && timeline.time[i] < until;
  return Object.fromEntries(Object.entries(timeline).map(([name, column]) => [name, column.filter(isInside)]));
}

function reportedRange(steps, text = "all") {
  if (!steps.length) throw missing("this report has no traffic");
  const [first, last] = [steps[0].since, steps.at(-1).until];
  const [, count, unit] = text.match(/^last (\d+) ?([mhd])$/) ?? [];
  const range = text === "all" ? [first, last] : count ? [last - count * SECONDS_OF[unit], last] : readRangeText(text);
  if (!range) throw missing(`a report takes all, last 2h, or a range such as ${rangeText(first, last)}`);
  return range;
}

function commandFor(question, { range, watch, by, order, limit, estimate, format, ...selection }, span) {
  const flags = Object.entries({ ...selection, watch }).filter(([, value]) => value);
  const quoted = (word) => (/^[\w./:,-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);
  const words = flags.map(([name, value]) => `--${name} ${quoted(value)}`);
  return { command: ["netdensest", question, rangeText(...span), ...words].join(" "), selection };
}

function reportedExplanation({ talkers: { steps, explanations } }, parameters) {
  const span = reportedRange(steps, parameters.range);
  const { command, selection } = commandFor("explain", parameters, span);
  const cut = (time) => Math.min(Math.max(time, steps[0].since), steps.at(-1).until);
  const tolerance = Math.max(SAME_RANGE_TOLERANCE * (span[1] - span[0]), 1);
  const isNear = (time, end) => Math.abs(cut(epoch(time)) - cut(end)) <= tolerance;
  const fits = ({ answer }) => !parameters.range || (isNear(answer.since, span[0]) && isNear(answer.until, span[1]));
  const found = !Object.keys(selection).length && explanations.find(fits);
  const held = "a report has the explanation on Now, and those of the first rows by hour";
  if (!found) throw missing(`${held}; for this one, run ${command}`);
  return found;
}

// A report has each dimension's heaviest keys apart. So it can select one key, but cannot break that down.
function reportedSeries({ talkers, hours, p95_bits_per_second: p95 }, parameters) {
  const { by, order, limit = Infinity } = parameters;
  const span = reportedRange(talkers.steps, parameters.range);
  const steps = stepsWithin(talkers.steps, ...span);
  if (!steps.length) throw missing("this report has no traffic in that range");
  const { command, selection } = commandFor("top", parameters, span);
  const wanted = Object.entries(selection).flatMap(([name, key]) =>
    (name === "host" ? ["source", "target"] : [name]).map((dimension) => [dimension, key]),
  );
  const isKnown = ([dimension, key]) => dimension in steps[0] && (dimension === "service" || !key.includes("/"));
  if (!REPORT_DIMENSIONS.includes(by) || Object.keys(selection).length > 1 || !wanted.every(isKnown)) {
    throw missing(`a report has only single addresses and services; for this, run ${command}`);
  }
  const dimension = wanted.at(-1)?.[0] ?? (by === "hour" ? "source" : by);
  const tables = steps.map((step) => step[dimension]);
  const seconds = total(tables.map((table) => table.seconds));
  const hasBits = tables.every((table) => !table.packets || table.bytes);
  if (order === "bits" && !hasBits) throw missing("the sizes of these packets are not known; choose packets");
  const [column, factor] = order === "bits" ? [1, 8] : [0, 1];
  const inSteps = (counts) => counts.map((each, i) => (factor * each[column]) / (tables[i].seconds || Infinity));
  const means = (counts) => ({
    packets_per_second: total(counts.map((each) => each[0])) / seconds,
    bits_per_second: hasBits ? (8 * total(counts.map((each) => each[1]))) / seconds : null,
  });
  const row = ([name, key]) => {
    const counts = steps.map((step) => step[name].keys[key] ?? [0, 0]);
    const label = selection.host ? `${name === "source" ? "From" : "To"} ${key}` : key;
    return { key: label, keys: { [name]: key }, counts, ...means(counts) };
  };
  const listed = () => [...new Set(tables.flatMap((table) => Object.keys(table.keys)))].map((key) => [by, key]);
  const keyRows = (wanted.length ? wanted : by === "hour" ? [] : listed()).map(row);
  const counts = wanted.length
    ? steps.map((_, i) => [0, 1].map((each) => total(keyRows.map((own) => own.counts[i][each]))))
    : tables.map((table) => [table.packets, table.bytes ?? 0]);
  const [rate, sum] = [`${order}_per_second`, total(counts.map((each) => each[column])) || 1];
  const [all, since, until] = [means(counts), steps[0].since, steps.at(-1).until];
  all.p95_bits_per_second = !wanted.length && steps.length === talkers.steps.length ? p95 : null;
  const rows = (keyRows.length ? keyRows : hourRows(hours ?? talkers.busiest_hours, steps))
    .map((each) => ({ ...each, share: each.counts ? total(each.counts.map((own) => own[column])) / sum : null }))
    .sort((a, b) => b[rate] - a[rate])
    .slice(0, limit);
  const asked = Math.max(span[1], until) - Math.min(span[0], since);
  const notes = [
    seconds < MIN_STORED_SHARE * asked &&
      `The range is only stored in part: ${duration(seconds)} of ${duration(asked)}. The rates are those of that part.`,
    wanted.length && `A report has it only where it was among the heaviest. For all of it, run ${command}`,
  ];
  const iso = (time) => new Date(time * 1000).toISOString();
  const weekEarlier = (step) => stepsWithin(talkers.steps, step.since - 7 * DAY, step.until - 7 * DAY)[0]?.source;
  const rateOf = (table) => (table?.seconds ? (factor * [table.packets, table.bytes][column]) / table.seconds : null);
  return {
    top: {
      since: iso(since),
      until: iso(until),
      by: Object.keys(selection)[0] ?? by,
      order,
      ...all,
      rows,
      notes: notes.filter((note) => note),
    },
    since: steps.map((step) => step.since),
    until: steps.map((step) => step.until),
    total: inSteps(counts),
    rows: keyRows.length ? rows.slice(0, CHARTED_ROWS).map((each) => inSteps(each.counts)) : [],
    week_before: steps.map((step) => (wanted.length ? null : rateOf(weekEarlier(step)))),
  };
}

// An hour's rates are those of its steps in the range. If steps are longer than hours, they are the whole hour's.
function hourRows(hours, steps) {
  const areShort = steps.every(({ since, until }) => until - since < LONG_STEP_SECONDS);
  return hours.flatMap(([start, packets, bits]) => {
    const hour = new Date(start * 1000).toISOString();
    const row = { key: hour, keys: { hour }, packets_per_second: packets, bits_per_second: bits };
    if (!areShort) return start + HOUR > steps[0].since && start < steps.at(-1).until ? [row] : [];
    const tables = stepsInside(steps, start, start + HOUR).map((step) => step.source);
    const [seconds, ...counts] = ["seconds", "packets", "bytes"].map((name) => total(tables.map((each) => each[name])));
    const means = { packets_per_second: counts[0] / seconds, bits_per_second: bits && (8 * counts[1]) / seconds };
    return seconds ? [{ ...row, ...means, counts: [counts] }] : [];
  });
}

const stepsInside = (steps, from, to) =>
  steps.filter(({ since, until }) => since + until >= 2 * from && since + until < 2 * to);

// The steps whose middle is in a range or, if there is none, those that it touches.
function stepsWithin(steps, from, to) {
  const inside = stepsInside(steps, from, to);
  return inside.length ? inside : steps.filter(({ since, until }) => until > from && since < to);
}

// The keys of a report are addresses, services and times, so none needs quoting.
function asCsv(rows) {
  const columns = ["key", "packets_per_second", "bits_per_second", "share"];
  return [columns, ...rows.map((row) => columns.map((name) => row[name]))].map((cells) => `${cells}\n`).join("");
}
