// The list of episodes, and the chosen one beside what it resembles.

class Episodes {
  chosen = +location.hash.match(/^#episode-(\d+)/)?.[1] || null; // until the reader or a link chooses, the latest major one is shown

  show(found) {
    const text = JSON.stringify(found);
    if (text === this.shown) return;
    Object.assign(this, found, { shown: text });
    const focused = document.activeElement?.dataset.episode;
    $("episodes").replaceChildren(...this.episodes.map((episode) => this.item(episode)).reverse());
    if (focused) document.querySelector(`[data-episode="${focused}"]`)?.focus();
    this.choose(this.chosen);
  }

  item(episode) {
    const like = episode.resembles;
    const facts = [
      episode.ended ? duration(episode.seconds) : "still open",
      episode.share && `${percent(episode.share)} of packets`,
      episode.expected && "expected",
      like ? `like ${like.name ?? `episode ${like.episode}`}` : "new",
    ];
    const button = element("button", { onclick: () => { this.choose(episode.episode); charts.reveal(episode.episode); } },
      element("b", { className: episode.severity }, `${title(episode)} · ${episode.severity} ${episode.kind}`),
      element("span", { className: "quiet" }, dateAndTime(epoch(episode.began))),
      element("span", { className: "quiet" }, facts.filter((fact) => fact).join(" · ")));
    button.dataset.episode = episode.episode;
    return element("li", {}, button);
  }

  choose(number) {
    this.chosen = number;
    const episode = this.find(number) ?? this.episodes.findLast(({ severity }) => severity === "major") ?? this.episodes.at(-1);
    for (const button of $("episodes").querySelectorAll("button")) {
      button.ariaPressed = +button.dataset.episode === episode.episode;
    }
    if (!episode) {
      $("detail").replaceChildren(element("p", { className: "quiet" }, "None so far."));
      return;
    }
    $("detail").replaceChildren(
      element("p", {}, episode.text),
      ...episode.looking_back.map((line) => element("p", { className: "quiet" }, line)),
      element("div", { className: "sides what" }, ...episode.tables.map(([headings, ...rows]) => table(headings, rows))),
      episode.filter
        ? element("p", {}, "Filter: ", element("code", {}, episode.filter))
        : element("p", { className: "quiet" }, `No filter: ${episode.filter_reason}.`),
      element("div", { className: "sides" }, side(title(episode), episode), this.likeness(episode)));
  }

  find(number) {
    return this.episodes.find((episode) => episode.episode === number);
  }

  likeness({ resembles: like, new_source_share: unseen }) {
    const earlier = like && this.find(like.episode);
    if (earlier) return side(`Resembles episode ${earlier.episode}${earlier.name ? `: ${earlier.name}` : ""}`, earlier);
    const pattern = like && this.patterns.find(({ name }) => name === like.name);
    if (pattern) {
      const rows = pattern.top_sources.map(({ source, share }) => [source, percent(share)]);
      return section(`Resembles the pattern ${pattern.name}`, counted(pattern.sources, "source"), table(["Its largest sources", "Share"], rows));
    }
    if (like) return section(`Resembles ${like.name ?? `episode ${like.episode}`}`, "That is no longer among those listed here.");
    return section("Resembles nothing on record", `${percent(unseen)} of packets came from sources never seen before.`);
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

function table(headings, rows) {
  const row = (tag) => (cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  return element("table", {}, element("thead", {}, row("th")(headings)), element("tbody", {}, ...rows.map(row("td"))));
}
