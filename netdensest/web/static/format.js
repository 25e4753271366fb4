// Formats numbers and times. A time is in seconds since the epoch, and is shown in the daemon's zone.

export const HOUR = 3600;
export const DAY = 24 * HOUR;
export let timeZone = null;
let clockFormat, zoneFormat, offsetFormat;

export function setTimeZone(name) {
  if (name === timeZone) return;
  try {
    const format = (locale, options) => new Intl.DateTimeFormat(locale, { ...options, timeZone: name });
    clockFormat = format("sv", { dateStyle: "short", timeStyle: "medium" }); // Swedish dates are those of ISO 8601
    zoneFormat = format("en-GB", { timeZoneName: "short" });
    offsetFormat = format("en-GB", { timeZoneName: "longOffset" });
    timeZone = name;
  } catch {
    setTimeZone("UTC");
  }
}
setTimeZone("UTC");

const zonePart = (format, time) => format.formatToParts(time * 1000).find(({ type }) => type === "timeZoneName").value;

export const epoch = (rfc3339) => Date.parse(rfc3339) / 1000;
export const localTime = (time) => clockFormat.format(time * 1000);
export const zoneOf = (time) => zonePart(zoneFormat, time);
export const withZone = (time) => `${localTime(time)} ${zoneOf(time)}`;
export const toMinute = (time) => `${localTime(time).slice(0, 16)} ${zoneOf(time)}`;

// A date or a zone that both ends share is given once.
export function timeSpan(from, to) {
  if (Math.floor(from) === Math.floor(to)) return withZone(from);
  const start = zoneOf(from) === zoneOf(to) ? localTime(from) : withZone(from);
  return `${start} to ${withZone(to).replace(localTime(from).slice(0, 11), "")}`;
}

// A range as the commands take it. Each end has its offset, so the night when clocks go back is no exception.
export function rangeText(from, to) {
  const offset = (time) => zonePart(offsetFormat, time).replace(/^GMT(\+00:00)?/, "") || "Z";
  const end = (time) => localTime(time).replace(" ", "T").replace(/:00$/, "") + offset(time);
  return `${end(Math.floor(from))}..${end(Math.max(Math.ceil(to), Math.floor(from) + 1))}`;
}

// The ends of a range of that form, or null.
export function readRangeText(text) {
  const ends = (text ?? "").split("..").map((end) => (/^\d{4}-.*T.*(Z|[+-]\d\d:\d\d)$/.test(end) ? epoch(end) : NaN));
  return ends.length === 2 && ends[0] < ends[1] ? ends : null;
}

export const whole = (number) => Math.round(number).toLocaleString("en");
export const counted = (number, noun, plural = `${noun}s`) => `${whole(number)} ${number === 1 ? noun : plural}`;
export const capitalized = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const total = (numbers) => numbers.reduce((sum, number) => sum + number, 0);

export function percent(share) {
  return `${(share * 100).toFixed(share >= 0.1 || share === 0 ? 0 : share >= 0.001 ? 1 : 3)}%`;
}

// Three digits and an SI prefix, such as 12.3k. An unknown number is empty.
export function compact(number) {
  if (number == null || Number.isNaN(number)) return "";
  const unit = Math.min(Math.max(Math.floor(Math.log10(number / 0.9995) / 3), 0), 4);
  return `${+(number / 1000 ** unit).toPrecision(number < 0.1 ? 2 : 3)}${["", "k", "M", "G", "T"][unit]}`;
}

export function duration(seconds) {
  if (seconds >= 2 * DAY) return `${+(seconds / DAY).toFixed(1)} days`;
  if (seconds >= 2 * HOUR) return `${+(seconds / HOUR).toFixed(1)} h`;
  return seconds >= 120 ? `${Math.round(seconds / 60)} min` : `${+seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
}

// A rate has as many digits as in the daemon's own sentences, since an estimate from a sample has no more.
const rounded = (number) => (number >= 10 ? whole(+number.toPrecision(3)) : +number.toPrecision(2));
export const packetRate = (packets) => `${rounded(packets)} packets/s`;

export function bitRate(bits) {
  const [, number, prefix] = compact(bits).match(/(.*?)([kMGT]?)$/);
  return `${rounded(+number)} ${prefix}bit/s`;
}

export const rates = (packets, bits) => packetRate(packets) + (bits ? `, ${bitRate(bits)}` : "");
