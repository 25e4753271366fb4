// The distance matrix: time on both axes, coloured by distance. Choosing a cell lists the sources that differ.

// These three mirror distance_matrix.py.
const EMPTY = 255; // the byte for a pair in which a cell has no traffic
const FARTHEST = 250; // the byte for distance 1
const TOP_SOURCES = 32; // listed for each cell
const RAMP = [[253, 231, 37], [94, 201, 98], [33, 145, 140], [59, 82, 139], [68, 1, 84]]; // viridis, near to far
const WEEKDAYS = ["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"];

class Likeness {
  chosen = null; // [across, up], as times, since cells move while the memory grows

  constructor() {
    const map = $("map");
    map.onclick = ({ offsetX, offsetY }) => {
      const cell = (part) => Math.floor(part * this.cells.length);
      this.choose(cell(offsetX / map.clientWidth), cell(1 - offsetY / map.clientHeight));
    };
    map.onkeydown = (event) => {
      const move = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
      if (!move) return;
      event.preventDefault();
      const [x, y] = this.chosenCells() ?? [this.cells.length - 1, 0];
      this.choose(x + move[0], y + move[1]);
    };
  }

  show({ starts, seconds, cells, distances }) {
    $("likeness").hidden = cells.length < 2;
    if (cells.length < 2 || distances === this.encoded) return;
    Object.assign(this, { starts, seconds, cells, encoded: distances });
    this.distances = Uint8Array.from(atob(distances), (character) => character.charCodeAt(0));
    this.paint();
    const size = cells.length;
    const ticks = [0, 0.5, 1].map((part) => this.label(starts[Math.round(part * size)] ?? starts.at(-1) + seconds));
    $("map-across").replaceChildren(...ticks.map((tick) => element("span", {}, tick)));
    $("map-up").replaceChildren(...ticks.map((tick) => element("span", {}, tick)));
    setText("map-cell", duration(seconds));
    if (this.chosen) this.choose(...this.chosenCells());
  }

  // The colours span the distances that occur, since a link's own variety may be narrow.
  paint() {
    const size = this.cells.length;
    const apart = this.distances.filter((value, i) => value !== EMPTY && i % (size + 1)).sort();
    const [near, far] = [0.01, 0.99].map((part) => apart[Math.floor(part * apart.length)] ?? 0);
    const image = new ImageData(size, size);
    this.distances.forEach((value, i) => {
      if (value === EMPTY) return;
      const along = Math.min(Math.max((value - near) / Math.max(far - near, 1), 0), 0.999) * (RAMP.length - 1);
      const [from, to] = RAMP.slice(Math.floor(along));
      const pixel = (size - 1 - Math.floor(i / size)) * size + (i % size);
      image.data.set([...from.map((channel, c) => channel + (to[c] - channel) * (along % 1)), 255], 4 * pixel);
    });
    Object.assign($("map"), { width: size, height: size }).getContext("2d").putImageData(image, 0, 0);
    setText("map-near", (near / FARTHEST).toFixed(2));
    setText("map-far", (far / FARTHEST).toFixed(2));
  }

  label(time) {
    const text = dateAndTime(time);
    const day = WEEKDAYS[new Date(`${text.slice(0, 10)}T00:00Z`).getUTCDay()];
    return `${day} ${this.seconds < 60 ? text.slice(11) : text.slice(5, 16)}`;
  }

  chosenCells() {
    return this.chosen?.map((time) => this.starts.findLastIndex((start) => start <= time));
  }

  choose(...wanted) {
    const size = this.cells.length;
    const [x, y] = wanted.map((cell) => Math.min(Math.max(cell, 0), size - 1));
    this.chosen = [x, y].map((cell) => this.starts[cell]);
    Object.assign($("map-mark"), { hidden: false });
    Object.assign($("map-mark").style, { left: `${((x + 0.5) / size) * 100}%`, bottom: `${((y + 0.5) / size) * 100}%` });
    const [a, b] = [this.cells[x], this.cells[y]];
    const names = this.chosen.map((time) => this.label(time));
    if (!a || !b) {
      $("differs").replaceChildren(section(names.join(" and "), "No traffic is remembered for one of them."));
      return;
    }
    // Only each cell's busiest sources are known, so one that is not listed has less than the least of them.
    const least = (cell) => (Object.keys(cell).length < TOP_SOURCES ? 0 : Math.min(...Object.values(cell)));
    const share = (cell, source) => (source in cell ? percent(cell[source]) : least(cell) ? `< ${percent(least(cell))}` : "0%");
    const change = (source) => Math.abs((a[source] ?? least(a)) - (b[source] ?? least(b)));
    const sources = Object.keys({ ...a, ...b }).filter((source) => change(source) > 0).sort((p, q) => change(q) - change(p));
    const range = (time) => [time, time + this.seconds].map((end) => `${new Date(end * 1000).toISOString().slice(0, 19)}Z`).join("..");
    $("differs").replaceChildren(section(
      `A, ${names[0]}, against B, ${names[1]}`,
      `Distance ${(this.distances[y * size + x] / FARTHEST).toFixed(2)}`,
      ...(sources.length ? [table(["Who differs most", "A", "B"], sources.slice(0, 10).map((source) => [source, share(a, source), share(b, source)]))] : []),
      element("p", { className: "quiet" }, element("code", {}, `netdensest compare\n  ${this.chosen.map(range).join("\n  ")}`.replaceAll("\n", " \\\n")))));
  }
}
