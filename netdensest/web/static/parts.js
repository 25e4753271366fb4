// The small components that all views share.

import { capitalized, withZone } from "./format.js";
import { html, useEffect, useRef, useState } from "./libraries.js";

const COPIED_SECONDS = 2; // for which a button says so

export function Card({ title, tools, children, ...rest }) {
  return html`<section class="card" tabindex="-1" ...${rest}>
    ${title && html`<div class="heading"><h2>${title}</h2>${tools}</div>`}
    ${children}
  </section>`;
}

// An element whose content stays as it is while the reader has selected some of it.
export function Steady({ tag = "div", children, ...rest }) {
  const [node, shown] = [useRef(null), useRef(children)];
  const selection = getSelection();
  if (!node.current || selection.isCollapsed || !selection.containsNode(node.current, true)) shown.current = children;
  return html`<${tag} ref=${node} ...${rest}>${shown.current}<//>`;
}

// A heading is a text, or has a `label` and may have a `class`, which its cells get too. A row has `key` and `cells`.
export function Table({ headings, rows, ...rest }) {
  const heading = (each) => html`<th scope="col" class=${each.class} aria-sort=${each.sort}>${each.label ?? each}</th>`;
  const cell = (content, i) => html`<td class=${headings[i].class}>${content}</td>`;
  return html`<div class="scrolls"><${Steady} tag="table" ...${rest}>
    <thead><tr>${headings.map(heading)}</tr></thead>
    <tbody>${rows.map(({ key, cells }) => html`<tr key=${key}>${cells.map(cell)}</tr>`)}</tbody>
  <//></div>`;
}

// Labels with their texts, in two columns.
export function Facts({ facts }) {
  const fact = ([label, text]) => html`<div key=${label}><dt>${label}</dt><${Steady} tag="dd">${text}<//></div>`;
  return html`<dl class="facts">${facts.filter(([, text]) => text).map(fact)}</dl>`;
}

// Links of which one is chosen. Each choice is a label, its link, and whether it is the chosen one.
export function Choices({ label, choices }) {
  const link = ([text, href, isChosen]) => html`<a key=${text} href=${href} aria-current=${isChosen}>${text}</a>`;
  return html`<div class="choices" role="group" aria-label=${label}>${choices.map(link)}</div>`;
}

const errorText = (error) => `${capitalized(error.message).replace(/\.$/, "")}.`;

// Shows a document of `useDocument` through the function that is its child, and says so if it is missing or outdated.
export function Loaded({ from: { data, error, isCurrent, received }, waiting = "Loading…", children: show }) {
  const isTemporary = error && (error.status === 0 || error.status >= 500);
  const isShown = data !== undefined && (!error || isTemporary);
  const age = isCurrent ? `is from ${received && withZone(received)}` : "is the answer to your previous choice";
  const problem = isTemporary && `${errorText(error)} ${isShown ? `What follows ${age}. ` : ""}Trying again…`;
  return html`
    ${problem && html`<p class="notice" role="alert">${problem}</p>`}
    ${error && !isTemporary && html`<p class="refusal" role="alert">${errorText(error)}</p>`}
    ${!isShown && !error && html`<p class="quiet" role="status">${waiting}</p>`}
    ${isShown && html`<div class=${error || !isCurrent ? "loaded stale" : "loaded"} aria-busy=${!isCurrent}>${show(data)}</div>`}`;
}

// Copies a text. Over plain HTTP there is no clipboard API, so it then selects the element `source` and copies that.
export function CopyButton({ text, source, children }) {
  const [outcome, setOutcome] = useState(null);
  useEffect(() => {
    const timer = outcome && setTimeout(() => setOutcome(null), COPIED_SECONDS * 1000);
    return () => clearTimeout(timer);
  }, [outcome]);
  const copy = async () => {
    try {
      await navigator.clipboard.writeText(text);
      setOutcome("Copied");
    } catch {
      getSelection().selectAllChildren(document.getElementById(source));
      setOutcome(document.execCommand("copy") ? "Copied" : "Selected");
    }
  };
  return html`<button type="button" class="primary" onClick=${copy} aria-live="polite">${outcome ?? children}</button>`;
}

// Returns a function that runs an action, and an element with the sentence that it gave, or with its error.
export function useAction() {
  const [outcome, setOutcome] = useState({});
  const isBusy = useRef(false);
  const run = async (action) => {
    if (isBusy.current) return;
    isBusy.current = true;
    setOutcome({ text: "One moment…" });
    try {
      setOutcome({ text: await action() });
    } catch (error) {
      setOutcome({ text: errorText(error), hasFailed: true });
    }
    isBusy.current = false;
  };
  return [run, html`<p class=${outcome.hasFailed ? "outcome refusal" : "outcome"} role="status">${outcome.text}</p>`];
}

export function useTitle(title) {
  useEffect(() => {
    document.title = `${title} · netdensest`;
  }, [title]);
}

// A handler for a form, which passes its fields on as an object.
export const submitted = (use) => (event) => {
  event.preventDefault();
  use(Object.fromEntries(new FormData(event.target)), event.target);
};
