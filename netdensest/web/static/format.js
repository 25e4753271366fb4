// Building elements and spelling values. Text only ever enters the page as text nodes.

const $ = (id) => document.getElementById(id);

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child));
  return node;
}

function setText(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
  $(id).hidden = !text;
}

const epoch = (rfc3339) => Date.parse(rfc3339) / 1000;
let timeZone = "UTC"; // the daemon's setting
let clock = null;

function useTimeZone(name) {
  if (clock && name === timeZone) return;
  const options = { dateStyle: "short", timeStyle: "medium" };
  try {
    clock = new Intl.DateTimeFormat("sv", { ...options, timeZone: name }); // Swedish dates are those of ISO 8601
    timeZone = name;
  } catch {
    useTimeZone("UTC");
  }
}
useTimeZone(timeZone);

const dateAndTime = (seconds) => clock.format(seconds * 1000);
const timeOfDay = (seconds) => dateAndTime(seconds).slice(11);
const timeSpan = (from, to) => `${dateAndTime(from)} to ${dateAndTime(to).replace(dateAndTime(from).slice(0, 11), "")} ${timeZone}`;
const percent = (share) => `${(share * 100).toFixed(share >= 0.1 || share === 0 ? 0 : share >= 0.001 ? 1 : 3)}%`;
const whole = (number) => Math.round(number).toLocaleString("en");
const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;

function compact(number) {
  const unit = Math.min(Math.max(Math.floor(Math.log10(number / 0.9995) / 3), 0), 4);
  return `${+(number / 1000 ** unit).toPrecision(number < 0.1 ? 2 : 3)}${["", "k", "M", "G", "T"][unit]}`;
}

function duration(seconds) {
  if (seconds >= 7200) return `${(seconds / 3600).toFixed(1)} h`;
  return seconds >= 120 ? `${Math.round(seconds / 60)} min` : `${+seconds.toFixed(1)} s`;
}

function rates(packets, bits) {
  return `${compact(packets)} packets/s${bits ? `, ${compact(bits).replace(/[kMGT]?$/, " $&")}bit/s` : ""}`;
}
