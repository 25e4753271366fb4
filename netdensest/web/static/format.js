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
const dateAndTime = (seconds) => new Date(seconds * 1000).toISOString().slice(0, 19).replace("T", " ");
const timeOfDay = (seconds) => dateAndTime(seconds).slice(11);
const percent = (share) => `${(share * 100).toFixed(share >= 0.1 || share === 0 ? 0 : share >= 0.001 ? 1 : 3)}%`;
const whole = (number) => Math.round(number).toLocaleString("en");
const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;

function duration(seconds) {
  if (seconds >= 7200) return `${(seconds / 3600).toFixed(1)} h`;
  return seconds >= 120 ? `${Math.round(seconds / 60)} min` : `${+seconds.toFixed(1)} s`;
}
