// The timeline and the picture of recurrence. All the charts share one range of time.

const LONGEST_UNMARKED_GAP = 15; // seconds
const SHORTEST_VIEW = 1;
const MOSTLY_GAPS = 0.01; // with no more of its time covered, a timeline opens on its last stretch

class Charts {
  constructor(onChoose, onRange) {
    this.onRange = onRange;
    this.spans = [];
    this.novelFrom = 4;
    this.extent = [0, 1];
    this.view = null; // [from, to] while zoomed in
    const line = (label, value) => ({ label, value, stroke: colour("series"), width: 1.25, points: { show: false } });
    const rate = (_, value) => (value == null ? "–" : whole(value));
    const dots = (name, size) => ({ paths: () => null, points: { show: true, size, width: 0, fill: colour(name) } });
    this.plots = [
      this.plot("rate", onChoose, {
        axis: { label: "Packets a second", values: (_, ticks) => ticks.map(compact) },
        range: (_, min, max) => [0, (max || 1) * 1.2],
        series: [line("Packets a second", rate), { ...line("Least", rate), stroke: colour("faint") }],
      }),
      this.plot("bits", onChoose, {
        axis: { label: "Bits a second", values: (_, ticks) => ticks.map(compact) },
        range: (_, min, max) => [0, (max || 1) * 1.2],
        series: [line("Bits a second", (_, value) => (value == null ? "–" : compact(value)))],
      }),
      this.plot("distance", onChoose, {
        axis: { label: "Distance" },
        range: [0, 1],
        series: [line("Distance to the nearest past window", (_, value) => value?.toFixed(2) ?? "–")],
      }),
      this.plot("novelty", onChoose, {
        axis: { label: "Novelty" },
        range: () => [0, 4 * this.novelFrom],
        series: [line("Novelty", (_, value) => value?.toFixed(1) ?? "–"), { ...line("Unusual from", (_, value) => value ?? "–"), stroke: colour("episode"), dash: [4, 4], spanGaps: true }],
      }),
      this.plot("recurrence", onChoose, {
        axis: { label: "Most like", size: 68, values: timeLabels, space: 50 },
        range: (_, min) => {
          const [from, to] = this.view ?? this.extent;
          const least = Math.min(min ?? from, from);
          return [least - (to - least) / 50, to + (to - least) / 50];
        },
        series: [dots("faint", 3), dots("episode", 5)],
        timeUp: true,
      }),
    ];
    new ResizeObserver(() => requestAnimationFrame(() => this.resize())).observe($("charts"));
    matchMedia("(prefers-color-scheme: dark)").onchange = () => this.plots.forEach((plot) => plot.redraw(false, true));
    $("timeline").onkeydown = (event) => !event.ctrlKey && !event.metaKey && this.steer(event.key) && event.preventDefault();
    $("zoom").onclick = (event) => this.steer(event.target.dataset.key);
  }

  plot(id, onChoose, { axis, range, series, timeUp = false }) {
    const look = { stroke: colour("quiet"), grid: { stroke: colour("line"), width: 1 }, ticks: { show: false } };
    const plot = new uPlot({
      width: 300,
      height: 150,
      tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), timeZone),
      scales: { y: { range, time: timeUp } },
      axes: [{ ...look, values: timeLabels, space: 90, size: 30 }, { ...look, size: 52, labelFont: "12px system-ui", labelSize: 20, ...axis }],
      series: [{ label: "Time", value: (_, value) => (value == null ? "–" : dateAndTime(value)) }, ...series],
      cursor: { y: false, drag: { setScale: false, dist: 6 }, sync: { key: "time" }, bind: { dblclick: () => () => this.zoom(null) } },
      hooks: {
        drawAxes: [(u) => this.shade(u, timeUp)],
        setSelect: [(u) => {
          const { left, width } = u.select;
          if (width && u.cursor.event?.target === u.over) this.zoom([u.posToVal(left, "x"), u.posToVal(left + width, "x")]);
          u.setSelect({ width: 0, height: 0 }, false);
        }],
      },
      legend: { show: !timeUp },
    }, [[], ...series.map(() => [])], $(id));
    plot.over.addEventListener("click", (event) => {
      const time = plot.posToVal(event.offsetX, "x");
      const span = this.spans.findLast(({ from, to }) => from <= time && time <= to);
      if (span) onChoose(span.number);
    });
    return plot;
  }

  show(timeline, episodes, novelFrom) {
    this.novelFrom = novelFrom;
    const { time, end } = timeline;
    const ends = new Map(episodes.map(({ episode, ended }) => [episode, ended ? epoch(ended) : Infinity]));
    const inEpisode = (i) => time[i] < ends.get(timeline.episode[i]); // false in the quiet period that ends it
    // An index of null stands in a gap, so that no line is drawn across it.
    const indices = time.flatMap((_, i) => (time[i + 1] - end[i] > Math.max(LONGEST_UNMARKED_GAP, end[i] - time[i]) ? [i, null] : [i]));
    const column = (values, wanted = () => true) => indices.map((i) => (i !== null && wanted(i) ? values[i] : null));
    const x = indices.map((i, place) => (i === null ? end[indices[place - 1]] : time[i]));
    const data = [
      [x, column(timeline.peak_rate), column(timeline.least_rate)],
      [x, column(timeline.bit_rate)],
      [x, column(timeline.distance)],
      [x, column(timeline.novelty), x.map(() => novelFrom)],
      [x, column(timeline.match_time, (i) => !inEpisode(i)), column(timeline.match_time, inEpisode)],
    ];
    this.extent = [time[0], Math.max(end.at(-1), time[0] + SHORTEST_VIEW)];
    this.spans = episodes.map((e) => ({ number: e.episode, isMajor: e.severity === "major", from: epoch(e.began), to: e.ended ? epoch(e.ended) : this.extent[1] }));
    this.plots.forEach((plot, i) => plot.setData(data[i], false));
    this.plots[0].setSeries(2, { show: timeline.least_rate.some((least, i) => least !== timeline.peak_rate[i]) });
    const covered = time.reduce((sum, start, i) => sum + end[i] - start, 0);
    const lastStretch = indices.slice(indices.lastIndexOf(null) + 1);
    const opensOnIt = !this.isShown && covered < MOSTLY_GAPS * (this.extent[1] - time[0]) && lastStretch.length > 100;
    this.isShown = true;
    this.zoom(opensOnIt ? [time[lastStretch[0]], this.extent[1]] : this.view);
  }

  // Bring an episode into a zoomed view that it is not in.
  reveal(number) {
    const { from, to } = this.spans.find((span) => span.number === number) ?? {};
    if (!this.view || !(to < this.view[0] || from > this.view[1])) return;
    const half = Math.max(this.view[1] - this.view[0], 2 * (to - from)) / 2;
    this.zoom([(from + to) / 2 - half, (from + to) / 2 + half]);
  }

  zoom(view) {
    const [first, last] = this.extent;
    const length = view ? Math.max(view[1] - view[0], SHORTEST_VIEW) : Infinity;
    const from = view && Math.max(first, Math.min(view[0], last - length));
    this.view = length < last - first ? [from, from + length] : null;
    const [min, max] = this.view ?? this.extent;
    this.plots.forEach((plot) => plot.setScale("x", { min, max }));
    $("timeline").ariaLabel = `Packet rate and distance from ${dateAndTime(min)} to ${dateAndTime(max)}`;
    this.onRange(this.view);
  }

  steer(key) {
    const [from, to] = this.view ?? this.extent;
    const step = (to - from) / 4;
    const moves = { ArrowLeft: [-1, -1], ArrowRight: [1, 1], "+": [1, -1], "=": [1, -1], "-": [-2, 2] };
    if (key === "0") this.zoom(null);
    else if (key in moves) this.zoom([from + moves[key][0] * step, to + moves[key][1] * step]);
    return key === "0" || key in moves;
  }

  resize() {
    for (const [i, plot] of this.plots.entries()) {
      const width = plot.root.parentNode.clientWidth;
      if (width) plot.setSize({ width, height: i < this.plots.length - 1 ? 140 : Math.min(width, 400) });
    }
  }

  shade(plot, alsoAcross) {
    const { ctx, bbox } = plot;
    const pixel = uPlot.pxRatio;
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    Object.assign(ctx, { font: `bold ${12 * pixel}px system-ui`, textAlign: "center", textBaseline: "top" });
    let labelledUntil = -Infinity;
    for (const { number, isMajor, from, to } of this.spans) {
      const [left, right] = [from, to].map((time) => plot.valToPos(time, "x", true));
      ctx.fillStyle = colour(isMajor ? "band" : "minor-band")();
      ctx.fillRect(left, bbox.top, Math.max(right - left, 2 * pixel), bbox.height);
      if (alsoAcross) {
        const [bottom, top] = [from, to].map((time) => plot.valToPos(time, "y", true));
        ctx.fillRect(left, top, bbox.left + bbox.width - left, Math.max(bottom - top, 2 * pixel));
      }
      if ((isMajor || right - left > 14 * pixel) && (left + right) / 2 > labelledUntil) {
        ctx.fillStyle = colour(isMajor ? "episode" : "quiet")();
        ctx.fillText(number, (left + right) / 2, bbox.top + 3 * pixel);
        labelledUntil = (left + right) / 2 + 28 * pixel;
      }
    }
    ctx.restore();
  }
}

function colour(name) {
  return () => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
}

function timeLabels(plot, ticks, axis, space, step) {
  const part = (text) => (step >= 86400 || (step >= 3600 && text.includes(" 00:00")) ? [5, 10] : step >= 60 ? [11, 16] : step >= 1 ? [11, 19] : [14, 22]);
  const texts = ticks.map((seconds) => dateAndTime(seconds) + (seconds % 1).toFixed(2).slice(1));
  return texts.map((text) => text.slice(...part(text)));
}
