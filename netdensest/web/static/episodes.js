// The list of episodes, and the chosen one beside what it resembles.

class Episodes {
  // Until the reader or a link chooses, the worst open episode is shown, or else the latest major one.
  chosen = +location.hash.match(/^#episode-(\d+)/)?.[1] || null;
  isLinked = this.chosen !== null; // until the page has scrolled to it

  // `open` has the numbers of the open episodes, the worst first.
  show(found, open) {
    const text = JSON.stringify([found, open]);
    if (text === this.shown) return;
    Object.assign(this, found, { open, shown: text });
    const focused = document.activeElement?.dataset.episode;
    const rank = ({ episode }) => (open.includes(episode) ? open.indexOf(episode) : open.length);
    const listed = [...this.episodes].reverse().sort((a, b) => rank(a) - rank(b));
    $("episodes").replaceChildren(...listed.map((episode) => this.item(episode)));
    if (focused) document.querySelector(`[data-episode="${focused}"]`)?.focus();
    this.choose(this.chosen);
    const linked = this.isLinked && document.querySelector(`[data-episode="${this.chosen}"]`);
    if (!linked) return;
    this.isLinked = false;
    linked.focus();
    $("episode-card").scrollIntoView();
  }

  item(episode) {
    const like = episode.resembles;
    const facts = [
      episode.ended ? duration(episode.seconds) : "still open",
      episode.peak_packets_per_second && `peak ${rates(episode.peak_packets_per_second, episode.peak_bits_per_second)}`,
      !episode.peak_packets_per_second && episode.share && `${percent(episode.share)} of packets`,
      episode.expected && "expected",
      episode.silenced && "silenced",
      episode.incident && episode.incident !== episode.episode && `incident ${episode.incident}`,
      like ? `like ${like.name ?? `episode ${like.episode}`}` : episode.same_vector_as && `like episode ${episode.same_vector_as}`,
    ];
    const button = element("button", { onclick: () => { this.choose(episode.episode); charts.reveal(episode.episode); } },
      element("b", { className: episode.severity }, `${title(episode)} · ${episode.severity} ${episode.kind}`),
      element("span", {}, [episode.vector, episode.target].filter((words) => words).join(" at ")),
      element("span", { className: "quiet" }, dateAndTime(epoch(episode.began))),
      element("span", { className: "quiet" }, facts.filter((fact) => fact).join(" · ")));
    button.dataset.episode = episode.episode;
    return element("li", {}, button);
  }

  choose(number) {
    this.chosen = number;
    const episode = this.find(number) ?? this.find(this.open[0]) ?? this.episodes.findLast(({ severity }) => severity === "major") ?? this.episodes.at(-1);
    for (const button of $("episodes").querySelectorAll("button")) {
      button.ariaPressed = +button.dataset.episode === episode.episode;
    }
    if (!episode) {
      $("detail").replaceChildren(element("p", { className: "quiet" }, "None so far."));
      return;
    }
    $("detail").replaceChildren(
      element("p", {}, episode.text),
      episode.filter
        ? element("p", {}, "Filter: ", element("code", {}, episode.filter), ` ${episode.filter_cost}`)
        : element("p", { className: "quiet" }, `No filter: ${episode.filter_reason}.`),
      ...episode.looking_back.map((line) => element("p", { className: "quiet" }, line)),
      element("div", { className: "sides what" }, ...episode.tables.map(([headings, ...rows]) => table(headings, rows))),
      element("div", { className: "sides" }, side(title(episode), episode), this.likeness(episode)));
  }

  find(number) {
    return this.episodes.find((episode) => episode.episode === number);
  }

  likeness({ resembles: like, same_vector_as: sameVector, new_source_share: unseen }) {
    const earlier = like && this.find(like.episode);
    if (earlier) return side(`Resembles episode ${earlier.episode}${earlier.name ? `: ${earlier.name}` : ""}`, earlier);
    const pattern = like && this.patterns.find(({ name }) => name === like.name);
    if (pattern) {
      const rows = pattern.top_sources.map(({ source, share }) => [source, percent(share)]);
      return section(`Resembles the pattern ${pattern.name}`, counted(pattern.sources, "source"), table(["Its largest sources", "Share"], rows));
    }
    if (like?.episode === null) return section(`Is the pattern ${like.name}`, `It selects ${percent(like.similarity)} of the packets.`);
    if (like) return section(`Resembles ${like.name ?? `episode ${like.episode}`}`, "That is no longer among those listed here.");
    const heading = sameVector ? `Has the service and target of episode ${sameVector}` : "Resembles nothing on record";
    return section(heading, `${percent(unseen)} of packets came from sources never seen before.`);
  }
}

function title(episode) {
  return `Episode ${episode.episode}${episode.name ? `: ${episode.name}` : ""}`;
}

function section(heading, remark, ...tables) {
  return element("section", {}, element("h3", {}, heading), element("p", { className: "quiet" }, remark), ...tables);
}

function side(heading, episode) {
  const lists = {
    "Prefixes that gained": episode.top_prefixes,
    "Sources that gained": episode.top_sources,
    "Prefixes that lost": episode.lost_prefixes,
    "Sources that lost": episode.lost_sources,
  };
  const row = (change) => [change.source ?? change.prefix, percent(change.share), percent(change.usual_share)];
  return section(heading, `${dateAndTime(epoch(episode.began))} · ${counted(episode.gained_sources, "source")} gained`,
    ...Object.entries(lists).map(([name, changes]) => changes.length && table([name, "Share", "Usually"], changes.map(row))));
}

// An address in the first column leads to its history.
function table(headings, rows) {
  const row = (tag) => (cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const linked = rows.map(([first, ...rest]) => [headings[0] === "Exporter" ? first : hostLink(first), ...rest]);
  return element("table", {}, element("thead", {}, row("th")(headings)), element("tbody", {}, ...linked.map(row("td"))));
}
