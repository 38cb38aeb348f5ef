// The groups' graphs side by side, and the table of their differences.
const data = JSON.parse(byId("data").textContent);
const { colors, nodes } = data;
const SIDE = 500;
const pairs = data.pairs.map(([i, j, ...numbers], place) => {
  const [difference, q] = numbers.splice(-2);
  return { i, j, values: numbers, difference, q, differs: place < data.differing };
});
// The x and the y of every node, scaled to a panel with room for the names.
const points = [0, 1].map((axis) => {
  const values = data.points.map((point) => point[axis] * (axis ? -1 : 1));
  const [low, high, margin] = [Math.min(...values), Math.max(...values), axis ? 28 : 48];
  return values.map((value) => margin + (SIDE - 2 * margin) * (high > low ? (value - low) / (high - low) : 0.5));
});
const radius = Math.max(2, Math.min(9, 45 / Math.sqrt(nodes.length)));
const segment = (i, j, attributes) =>
  svg("path", { d: `M${points[0][i]} ${points[1][i]}L${points[0][j]} ${points[1][j]}`, ...attributes });
let selected = null;
const touches = (i, j) => selected === null || i === selected || j === selected;

// One group's graph, with the `marked` pairs highlighted. A click on a node selects it in all panels.
function groupPicture({ name, edges }, marked) {
  const marks = marked.map(({ i, j }) => segment(i, j, { class: "mark", stroke: colors.mark, "stroke-width": 1.4 * radius }));
  const strokes = edges.toReversed().map(([i, j, value]) => {
    const size = Math.abs(value) / data.strongest;
    const stroke = value > 0 ? colors.positive : colors.negative;
    const opacity = touches(i, j) ? 0.3 + 0.65 * size : 0.06;
    return segment(i, j, { class: "edge", stroke, "stroke-width": 0.4 + 0.6 * radius * size, "stroke-opacity": opacity });
  });
  const dots = nodes.map((node, i) => {
    const look = { class: `node${i === selected ? " match" : ""}`, r: radius, fill: data.fills[i] };
    const dot = svg("circle", { cx: points[0][i], cy: points[1][i], ...look }, svg("title", {}, node));
    dot.addEventListener("click", () => {
      selected = i === selected ? null : i;
      update();
    });
    return dot;
  });
  // In a large graph, only the ends of the marked pairs are named.
  const named = nodes.length <= 60 ? nodes.keys() : new Set(marked.flatMap(({ i, j }) => [i, j]));
  const labels = [...named].map((i) => {
    const letters = [...nodes[i]];
    const text = letters.length > 18 ? `${letters.slice(0, 17).join("")}…` : nodes[i];
    return svg("text", { x: points[0][i], y: points[1][i] - radius - 7, "text-anchor": "middle" }, text);
  });
  const attributes = { class: "picture", viewBox: `0 0 ${SIDE} ${SIDE}`, role: "img", "aria-label": `The graph of ${name}` };
  return svg("svg", attributes, ...marks, ...strokes, ...dots, ...labels);
}

function card(panel, marked) {
  const title = panel.link ? html("a", { href: panel.link }, panel.name) : panel.name;
  return html("div", { class: "card" }, html("h3", {}, title), html("p", { class: "hint" }, panel.size.join(" · ")), groupPicture(panel, marked));
}

function update() {
  const near = pairs.filter(({ i, j }) => touches(i, j));
  const differing = near.filter((pair) => pair.differs);
  const marked = differing.slice(0, data.mostMarks);
  const status = [`${formatCount(marked.length)} of ${formatCount(differing.length)} differences marked`];
  byId("status").textContent = [...status, ...(selected === null ? [] : [`at ${nodes[selected]}`])].join(" · ");
  byId("panels").replaceChildren(...data.panels.map((panel) => card(panel, marked)));
  showPairs(byId("all-pairs").checked ? near : differing);
}

// List each notice once, with the names of its groups unless all have it.
function fillNotices() {
  const owners = new Map();
  for (const { name, notices } of data.panels)
    for (const notice of notices) owners.set(notice, [...(owners.get(notice) ?? []), name]);
  const lines = [...owners].map(([notice, names]) => (names.length < data.panels.length ? `${names.join(", ")}: ${notice}` : notice));
  if (lines.length) byId("account").append(html("h2", {}, "Notices"), html("ul", {}, ...listItems(lines)));
  byId("warnings").append(...listItems(data.warnings));
  byId("warnings").hidden = !data.warnings.length;
}

const numberColumn = (title, key) => ({ title, key, text: (pair) => formatDecimal(key(pair)), largestFirst: true });
const showPairs = sortableTable(byId("edges"), [
  { title: "Source", key: (pair) => nodes[pair.i] },
  { title: "Target", key: (pair) => nodes[pair.j] },
  ...data.panels.map(({ name }, k) => numberColumn(name, (pair) => pair.values[k])),
  numberColumn(data.panels.length > 2 ? "Range" : "Difference", (pair) => pair.difference),
  { title: "q-value", key: (pair) => pair.q, text: formatQValue },
], "differences");
byId("summary").textContent = data.verdict;
addLegendEntry("positive partial correlation", { ...LEGEND_LINE, stroke: colors.positive });
addLegendEntry("negative", { ...LEGEND_LINE, stroke: colors.negative });
addLegendEntry("differs", { ...LEGEND_LINE, stroke: colors.mark, "stroke-width": 10 });
fillNotices();
byId("all-pairs").addEventListener("change", update);
update();
