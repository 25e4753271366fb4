// The top sources, targets and services of the range that the timeline shows, and the history of one address.

const TOP_KEYS = 5;
const MAX_HOST_ROWS = 24;
const MIN_STORED_SHARE = 0.98; // of a range, or the panel says that it is only stored in part
const RANGE_DELAY_MS = 150; // while the range keeps changing, nothing is asked
const RANGE_TOLERANCE = 0.01; // of its length, by which the timeline may move the ends of a range
const HOUR = 3600;

class Talkers {
  // `load` takes a range or null, and gives a document with steps that cover it.
  constructor(load) {
    this.load = load;
    $("order").onchange = () => this.draw();
  }

  // `range` is [from, to], or null for all the time.
  choose(range) {
    if (range && String(range) === String(this.range)) return;
    this.range = range;
    clearTimeout(this.timer);
    this.timer = setTimeout(async () => {
      const found = await this.load(range).catch(() => null); // the page says so if the daemon does not answer
      if (!found || String(range) !== String(this.range)) return;
      this.found = found;
      this.draw();
    }, RANGE_DELAY_MS);
  }

  draw() {
    const { found, range } = this;
    replaceIfChanged("talkers", [range, $("order").value, found.steps.length, found.steps.at(-1)?.until], () => {
      const steps = range ? stepsWithin(found.steps, ...range) : found.steps;
      if (!steps.length) return element("p", { className: "quiet" }, "No traffic is stored for this range yet.");
      const [from, to] = [steps[0].since, steps.at(-1).until];
      const [all, recorded] = [sum(steps, "source"), sum(steps, "target")];
      const asked = range ? Math.max(range[1] - range[0], to - from) : to - from;
      const stored = range ? sum(found.steps.filter(({ since, until }) => until > range[0] && since < range[1]), "source").seconds : all.seconds;
      const notes = [
        stored < MIN_STORED_SHARE * asked && `Only ${duration(stored)} of this range is stored; the rates are those of that part.`,
        recorded.packets < all.packets && `Targets were not recorded for ${recorded.packets ? "a part of " : ""}this range, nor were services and bits.`,
        !range && "Choose a range on the timeline, or an hour below. An address leads to its history.",
      ];
      return element("div", {},
        element("p", {}, `${timeSpan(from, to)}: ${rates(all.packets / all.seconds, (8 * all.bytes) / all.seconds)}.`),
        explanation(found, range),
        ...notes.map((note) => note && element("p", { className: "quiet" }, note)),
        element("div", { className: "sides talkers" },
          ...["source", "target", "service"].map((dimension) => topTable(dimension, sum(steps, dimension))),
          to - from > 2 * HOUR && hourTable(found.busiest_hours.filter(([start]) => start + HOUR > from && start < to))));
    });
  }

  async showHost(address) {
    const { steps } = await this.load(null);
    const seen = steps.filter((step) => address in step.source.keys || address in step.target.keys);
    const numbers = episodeList.episodes.filter((episode) => names(episode, address)).map(({ episode }) => episode);
    const side = (group, dimension) => {
      const { keys, seconds, bytes, unlisted } = sum(group, dimension);
      if (!seconds) return ["not recorded", ""];
      const [packets, size] = keys.get(address) ?? [];
      return packets ? [compact(packets / seconds), bytes ? compact((8 * size) / seconds) : ""] : [`below ${compact(+((1.05 * (unlisted + 1)) / seconds).toPrecision(2))}`, ""];
    };
    const rows = inGroups(steps).map(([start, group]) => [
      rangeButton(new Date(start * 1000).toISOString().slice(0, 16).replace("T", " "), group[0].since, group.at(-1).until),
      ...side(group, "source"), ...side(group, "target"),
    ]);
    $("host").replaceChildren(
      element("div", { className: "heading" }, element("h2", {}, `History of ${address}`),
        element("button", { onclick: () => { $("host").hidden = true; } }, "Close")),
      element("p", {}, seen.length ? `Among the heaviest from ${timeSpan(seen[0].since, seen.at(-1).until)}.` : "It was never among the heaviest.",
        ` Its episodes: ${numbers.join(", ") || "none"}.`),
      element("div", { className: "sides talkers" }, table(["From", "Sent pkt/s", "bit/s", "Received pkt/s", "bit/s"], rows)));
    $("host").hidden = false;
    $("host").focus();
  }
}

// What stands out in a range, in the words of the command. A report holds that for only a few ranges.
function explanation({ explanations, steps }, range) {
  const cut = (time) => Math.min(Math.max(time, steps[0].since), steps.at(-1).until);
  const isNear = (time, end) => Math.abs(cut(epoch(time)) - cut(end)) <= RANGE_TOLERANCE * (range[1] - range[0]);
  const found = report && range
    ? explanations.find(({ answer }) => isNear(answer.since, range[0]) && isNear(answer.until, range[1]))
    : explanations[0];
  if (!found) {
    const typed = range?.map((time) => `${new Date(time * 1000).toISOString().slice(0, 19)}Z`).join("..");
    return typed && element("p", { id: "range-lookback", className: "quiet" },
      "For what stands out in this range, run ", element("code", {}, `netdensest explain ${typed}`), chosenWatch !== null && " with --watch", ".");
  }
  const { opening, differences, closing, likeness } = found.words;
  const lines = (texts, properties = {}) => element("div", properties, ...texts.map((text) => element("div", {}, text)));
  return element("div", { id: "explanation" }, element("h3", {}, "What stands out"), lines(opening, { className: "quiet" }),
    ...differences.map((each) => element("div", { className: "difference" }, lines(each.rates, { className: "amount" }), lines(each.lines))),
    lines(closing), element("p", { id: "range-lookback" }, likeness));
}

// The steps whose middle is in a range or, if there is none, those that it touches.
function stepsWithin(steps, from, to) {
  const inside = steps.filter(({ since, until }) => since + until >= 2 * from && since + until <= 2 * to);
  return inside.length ? inside : steps.filter(({ since, until }) => until > from && since < to);
}

// Joins steps into at most MAX_HOST_ROWS groups of a round length, each with its start on the local clock.
function inGroups(steps) {
  if (!steps.length) return [];
  const shortest = (steps.at(-1).until - steps[0].since) / MAX_HOST_ROWS;
  const length = [15, 60, 300, 900, HOUR, 3 * HOUR, 6 * HOUR, 24 * HOUR].find((each) => each >= shortest) ?? 24 * HOUR * Math.ceil(shortest / 24 / HOUR);
  const groups = new Map();
  for (const step of steps) {
    const number = length * Math.floor(epoch(`${dateAndTime((step.since + step.until) / 2).replace(" ", "T")}Z`) / length);
    groups.set(number, [...(groups.get(number) ?? []), step]);
  }
  return [...groups];
}

// Adds up one dimension of some steps. `bytes` is NaN unless it is known for all their traffic.
function sum(steps, dimension) {
  const total = { seconds: 0, packets: 0, bytes: 0, unlisted: 0, keys: new Map() };
  for (const { seconds, packets, bytes, max_unlisted: unlisted, keys } of steps.map((step) => step[dimension])) {
    total.seconds += seconds;
    total.packets += packets;
    total.bytes += packets && (bytes ?? NaN);
    total.unlisted += unlisted;
    for (const [key, counts] of Object.entries(keys)) {
      total.keys.set(key, counts.map((count, i) => count + (total.keys.get(key)?.[i] ?? 0)));
    }
  }
  return total;
}

function topTable(dimension, { seconds, packets, bytes, keys }) {
  const measure = $("order").value === "bits" && bytes ? 1 : 0;
  const rows = [...keys].sort((a, b) => b[1][measure] - a[1][measure]).slice(0, TOP_KEYS).map(([key, counts]) => [
    key, compact(counts[0] / seconds), bytes ? compact((8 * counts[1]) / seconds) : "", percent(counts[measure] / [packets, bytes][measure]),
  ]);
  const heading = `Top ${dimension}s`;
  return seconds && Object.assign(table([heading, "Packets/s", "Bits/s", "Share"], rows.length ? rows : [["None stands out"]]), { id: `top-${dimension}` });
}

function hourTable(hours) {
  const row = ([start, packets, bits]) => [rangeButton(dateAndTime(start).slice(0, 16), start, start + HOUR), compact(packets), bits ? compact(bits) : ""];
  return hours.length && Object.assign(table(["Busiest hours", "Packets/s", "Bits/s"], hours.map(row)), { id: "top-hour" });
}

function rangeButton(text, from, to) {
  return element("button", { className: "link", onclick: () => charts.zoom([from, to]) }, text);
}

function hostLink(cell) {
  const isAddress = typeof cell === "string" && /^(\d+(\.\d+){3}|[\da-f]*:[\da-f:.]+)$/.test(cell);
  return isAddress ? element("button", { className: "link", onclick: () => talkers.showHost(cell) }, cell) : cell;
}

function names(episode, address) {
  return episode.targets.some(({ target }) => target === address) || episode.top_sources.some(({ source }) => source === address);
}
