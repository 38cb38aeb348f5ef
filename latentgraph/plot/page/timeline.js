// The timeline of the live page: the number of edges by row, with the changes and the alarms.
const MOST_LISTED = 8;

const eventKey = (event) => `${event.kind} ${event.at}`;

function describeEvent({ kind, at, end, row, time, variables }) {
  const when = `row ${formatCount(row)}${time === null ? "" : ` (${time})`}`;
  const opening = kind === "change" ? `Change at ${when}` : end === null ? `Alarm since ${when}` : `Alarm at ${when}, for ${counted(end - at, "row")}`;
  return variables.length ? `${opening}: ${variables.join(", ")}` : opening;
}

// The multiples of a round step from low to high, of which there are at most `most` + 1.
function roundTicks(low, high, most) {
  const least = Math.max(1, (high - low) / most);
  const step = [1, 2, 5, 10].map((k) => k * 10 ** Math.floor(Math.log10(least))).find((size) => size >= least);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

// Draw the chart up to row `rows`. `pinned` is the key of the event that the user has chosen.
function drawTimeline({ start, counts, events }, rows, pinned) {
  const chart = byId("timeline");
  const [left, right, top, bottom] = [52, chart.clientWidth - 28, 22, chart.clientHeight - 22];
  const last = Math.max(rows, start + 1);
  const highest = 1.1 * Math.max(1, ...counts.map(([, count]) => count));
  const x = (row) => left + ((right - left) * (Math.min(Math.max(row, start), last) - start)) / (last - start);
  const y = (count) => bottom - ((bottom - top) * count) / highest;
  const label = (text, x, y, anchor) => svg("text", { x, y, "text-anchor": anchor }, text);
  const steps = counts.map(([row, count], k) => (k ? `H${x(row)}V${y(count)}` : `M${x(row)} ${y(count)}`)).join("");
  const mark = (event) => {
    const from = x(event.at);
    const width = Math.max(2, x(event.end ?? last) - from);
    const head = event.kind === "change" ? `M${from + 1} ${top}l-6 -10h12Z` : `M${from - 2} ${bottom}h${width + 4}v6h${-width - 4}Z`;
    return svg("g", { class: `event ${event.kind} ${eventKey(event) === pinned ? "pinned" : ""}`, "data-key": eventKey(event) },
      svg("title", {}, describeEvent(event)),
      svg("rect", { x: from, y: top, width, height: bottom - top }),
      svg("path", { d: head }));
  };
  chart.replaceChildren(
    label("edges", left - 8, 12, "end"),
    label("row", left - 22, bottom + 19, "end"),
    ...roundTicks(0, highest, 4).flatMap((count) => [
      svg("path", { class: "rule", d: `M${left} ${y(count)}H${right}` }),
      label(formatCount(count), left - 8, y(count) + 4, "end"),
    ]),
    ...roundTicks(start, last, (right - left) / 110).map((row) => label(formatCount(row), x(row), bottom + 19, "middle")),
    ...(steps ? [svg("path", { class: "area", d: `${steps}H${right}V${bottom}H${x(counts[0][0])}Z` })] : []),
    ...events.filter((event) => (event.end ?? last) >= start).map(mark),
    ...(steps ? [svg("path", { class: "count", d: `${steps}H${right}` })] : []),
  );
}

// List the latest events. An unchanged list is left alone, so that it keeps the keyboard's focus.
function listEvents({ events }, pinned) {
  const items = events.slice(-MOST_LISTED).toReversed().map((event) => {
    const attributes = { class: `${event.kind} ${eventKey(event) === pinned ? "pinned" : ""}`, "data-key": eventKey(event) };
    return html("li", {}, html("button", attributes, describeEvent(event)));
  });
  const list = byId("events");
  if (items.length !== list.children.length || items.some((item, k) => !item.isEqualNode(list.children[k]))) list.replaceChildren(...items);
}
