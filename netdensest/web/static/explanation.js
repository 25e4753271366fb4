// What stands out in a range, in the words of `netdensest explain`, with links to where it happened before.

import { useDocument, withoutEmpty } from "./api.js";
import { epoch, rangeText, toMinute } from "./format.js";
import { html } from "./libraries.js";
import { Loaded, Steady } from "./parts.js";
import { episodeLink, linkTo } from "./place.js";

const MAX_LINKED_OCCURRENCES = 8; // those nearest to the range
const MIN_MARGIN_SECONDS = 60; // that a chart shows on each side of a stretch

// `asked` has the range, the watch and the selection. `place` is the view of Explore that the links start from.
export function Explanation({ asked, place, seconds }) {
  const found = useDocument("explanation", asked, seconds);
  return html`<${Loaded} from=${found} waiting="Comparing with the past…">
    ${({ answer, words }) => html`<${Steady} class="explanation">
      ${words.opening.map((line) => html`<p class="quiet">${line}</p>`)}
      ${answer.differences.map((each, i) => difference(each, words.differences[i], answer, place))}
      ${words.closing.map((line) => html`<p>${line}</p>`)}
      ${links("Episodes", episodeLinks(answer.other_episodes.map(({ episode }) => episode)))}
      ${words.likeness && html`<p class="likeness">${words.likeness}</p>`}
      ${links("Most like", stretchLinks(answer.most_like, place))}
    <//>`}
  <//>`;
}

function difference(found, { rates: amounts, lines: [what, ...more] }, answer, place) {
  const { source, target, service, occurrences } = found;
  const [since, until] = [epoch(answer.since), epoch(answer.until)];
  const distance = (each) => Math.max(epoch(each.since) - until, since - epoch(each.until));
  const nearest = occurrences
    .filter((each) => distance(each) >= 0)
    .sort((a, b) => distance(a) - distance(b))
    .slice(0, MAX_LINKED_OCCURRENCES)
    .sort((a, b) => epoch(b.since) - epoch(a.since));
  const selection = withoutEmpty({ source, target, service });
  return html`<div class="difference" key=${what}>
    <div class="amount">${amounts.map((amount) => html`<div>${amount}</div>`)}</div>
    <div>
      <a class="what" href=${linkTo({ ...place, ...selection, explain: null })}>${what}</a>
      ${more.map((line) => html`<p>${line}</p>`)}
      ${links("Other times", stretchLinks(nearest, place))}
      ${links("Episodes", episodeLinks(found.episodes))}
    </div>
  </div>`;
}

const links = (label, all) => all.length > 0 && html`<p class="links"><span class="quiet">${label}</span>${all}</p>`;

function episodeLinks(numbers) {
  return numbers.map((number) => html`<a key=${number} href=${episodeLink(number)}>Episode ${number}</a>`);
}

function stretchLinks(stretches, place) {
  return stretches.map((each) => {
    const [from, to] = [epoch(each.since), epoch(each.until)];
    const margin = Math.max(to - from, MIN_MARGIN_SECONDS);
    const there = { ...place, range: rangeText(from - margin, to + margin), explain: rangeText(from, to) };
    return html`<a key=${each.since} href=${linkTo(there)}>${toMinute(from)}</a>`;
  });
}
