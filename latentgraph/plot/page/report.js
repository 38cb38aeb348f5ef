// Reads the embedded data, fills the page, and connects the controls to the network and table.
const data = JSON.parse(byId("data").textContent);
const { colors } = data;
const nodes = data.nodes.map((node, i) => {
  const [group, color, marker] = data.groups[data.member[i]] ?? ["", "#eceef0", "o"];
  const look = node.hidden ? { color: colors.factor, marker: "D" } : { color, marker };
  return { ...node, ...look, index: i, group, home: data.points[i], edges: [], strength: 0 };
});
// `low` and `high` bound the asymptotic interval, and `lower` and `upper` the bootstrap's.
const [edges, loadingEdges] = [data.edges, data.loadings].map((rows) =>
  rows.map(([i, j, value, early, late, low, high, q, frequency, lower, upper]) => {
    const tests = { low, high, q, frequency, lower, upper };
    const edge = { source: nodes[i], target: nodes[j], value, early, late, ...tests, isLoading: rows === data.loadings };
    for (const node of endsOf(edge)) {
      node.edges.push(edge);
      node.strength += Math.abs(value);
    }
    return edge;
  }),
);
const arrows = (data.lagged?.arrows ?? []).map(([i, j, value]) => ({ source: nodes[i], target: nodes[j], value }));
const strongest = Math.max(...[edges[0], arrows[0]].map((edge) => Math.abs(edge?.value ?? 0))) || 1;
const signColor = (value) => (value > 0 ? colors.positive : colors.negative);
const formatInterval = (edge) => `${formatDecimal(edge.low)} to ${formatDecimal(edge.high)}`;

function fillAccount({ title, summary, warnings, sections }) {
  document.title = byId("title").textContent = title;
  byId("summary").textContent = summary.join(" · ");
  byId("warnings").append(...listItems(warnings.slice(0, 3)));
  if (warnings.length > 3) byId("warnings").append(...listItems(["There are more warnings at the end."]));
  byId("warnings").hidden = !warnings.length;
  for (const [heading, lines] of sections)
    byId("account").append(html("h2", {}, heading), html("ul", {}, ...listItems(lines)));
}

function fillLegend() {
  addLegendEntry(`positive ${data.measure}`, { ...LEGEND_LINE, stroke: colors.positive });
  addLegendEntry("negative", { ...LEGEND_LINE, stroke: colors.negative });
  if (arrows.length) addLegendEntry("earlier to later", { d: "M-11 0H4V-3L11 0L4 3V0", stroke: "gray", fill: "gray", "stroke-width": 1.5 });
  if (loadingEdges.length) {
    addLegendEntry("a factor's strongest loadings", { ...LEGEND_LINE, stroke: "gray", "stroke-width": 1, "stroke-dasharray": "4 3" });
    addLegendEntry("hidden factor", { d: markerPath("D", 5.5), fill: colors.factor });
  }
  const groups = data.groups.slice(0, data.groupsAreDetected ? 12 : 48);
  for (const [name, fill, marker] of groups) addLegendEntry(name, { d: markerPath(marker, 5.5), fill, stroke: "gray" });
  if (groups.length < data.groups.length)
    byId("legend").append(html("span", {}, `and ${data.groups.length - groups.length} more`));
}

// A card for each factor, with its largest loadings, and the table of all loadings.
function fillFactors() {
  if (!data.factors) return;
  byId("factors").hidden = false;
  const { loadings, correlations, explained } = data.factors;
  if (!loadings.length) {
    byId("factors-hint").textContent = "The model has no hidden factor.";
    byId("all-loadings").hidden = true;
    return;
  }
  const variables = nodes.filter((node) => !node.hidden);
  const columns = [{ title: "Variable", key: (node) => node.name }];
  const factors = nodes.filter((node) => node.hidden);
  factors.forEach((factor, k) => {
    const key = (node) => loadings[k][node.index];
    const sorted = [...variables].sort((a, b) => Math.abs(key(b)) - Math.abs(key(a)));
    const top = sorted.slice(0, 10).filter((node, place) => place < 3 || Math.abs(key(node)) >= 0.25);
    const bars = top.map((node) =>
      html("div", { class: "loading", title: node.name },
        html("span", {}, node.name),
        html("span", { class: "bar", style: `width: ${100 * Math.abs(key(node))}%; background: ${signColor(key(node))}` }),
        html("span", { class: "number" }, formatDecimal(key(node), 2))),
    );
    const heading = html("h3", {}, `${factor.caption}: ${formatDecimal(100 * explained[k], 1)}% of the variance`);
    const related = factors
      .map((other, m) => [other.caption, correlations[k][m]])
      .filter(([, r], m) => m !== k && Math.abs(r) >= 0.2)
      .sort((a, b) => Math.abs(b[1]) - Math.abs(a[1]))
      .slice(0, 3)
      .map(([caption, r]) => `${caption} (${formatDecimal(r, 2)})`);
    const note = html("p", { class: "hint" }, related.length ? `Correlates most with ${related.join(", ")}.` : "");
    const style = factor.group ? `border-top: 4px solid ${data.groups[data.member[factor.index]][1]}` : "";
    byId("factor-cards").append(html("div", { class: "card", style }, heading, ...bars, note));
    columns.push({ title: factor.caption, key, text: (node) => formatDecimal(key(node)), largestFirst: true });
  });
  sortableTable(byId("loadings"), columns, "variables")(variables);
}

function edgeColumns() {
  const measure = data.measure[0].toUpperCase() + data.measure.slice(1);
  const size = (edge) => Math.abs(edge.value);
  const columns = [
    { title: "Source", key: (edge) => edge.source.name },
    { title: "Target", key: (edge) => edge.target.name },
    { title: measure, key: (edge) => edge.value, text: (edge) => formatDecimal(edge.value) },
    { title: "Strength", key: size, text: (edge) => formatDecimal(size(edge)), largestFirst: true },
  ];
  if (data.tested)
    columns.push(
      { title: "95% interval", key: (edge) => edge.low, text: formatInterval },
      { title: "q-value", key: (edge) => edge.q, text: formatQValue },
    );
  if (data.bootstrap)
    columns.push(
      { title: "Chosen in", key: (edge) => edge.frequency, text: (edge) => formatPercent(edge.frequency) },
      { title: `Bootstrap ${data.bootstrap.level}`, key: (edge) => edge.lower, text: (edge) => formatInterval({ low: edge.lower, high: edge.upper }) },
    );
  return columns;
}

// Builds the table of lagged edges. Returns the function that fills it, given a filter on the rows.
function laggedTable() {
  const rows = data.lagged.rows.map(([i, j, lag, value, q]) => ({ source: nodes[i], target: nodes[j], lag, value, q }));
  const show = sortableTable(byId("lagged-edges"), [
    { title: "Earlier", key: (row) => row.source.name },
    { title: "Later", key: (row) => row.target.name },
    { title: "Lag", key: (row) => row.lag, text: (row) => formatCount(row.lag) },
    { title: "Coefficient", key: (row) => row.value, text: (row) => row.value.toPrecision(3) },
    { title: "q-value", key: (row) => row.q, text: formatQValue },
  ], "lagged edges");
  byId("lagged").hidden = byId("lag-switch").hidden = false;
  return (keep) => show(rows.filter((row) => row.source !== row.target && keep(row)));
}

// The picture of the graphs side by side, and the table of the edges between subjects.
function fillBetween({ picture, subjects, rows, notices }) {
  const alt = "The graphs within and between subjects, side by side. The tables below list their edges.";
  byId("side-by-side").append(html("img", { class: "picture", src: picture, alt }));
  byId("between-hint").textContent = [`The graph of the means of ${formatCount(subjects)} subjects.`, ...notices].join(" ");
  sortableTable(byId("between-edges"), [
    { title: "Source", key: (row) => row[0] },
    { title: "Target", key: (row) => row[1] },
    { title: "Partial correlation", key: (row) => row[2], text: (row) => formatDecimal(row[2]) },
  ], "edges")(rows);
  byId("subjects").hidden = byId("between").hidden = false;
}

// The lines of an edge's tooltip that follow its strength.
function edgeDetails(edge) {
  const tests = data.tested ? [["95% interval", formatInterval(edge)], ["q-value", formatQValue(edge)]] : [];
  return data.bootstrap ? [...tests, ["chosen in", formatPercent(edge.frequency)]] : tests;
}

// The nodes whose name matches the search box, or else whose group does; null if it is empty.
function searchResults() {
  const query = byId("search").value.trim().toLowerCase();
  if (!query) return null;
  const has = (text) => text.toLowerCase().includes(query);
  // Detected communities match only in full, or "m" would find every one of them.
  const inGroup = (node) => (data.groupsAreDetected ? node.group === query : has(node.group));
  const named = nodes.filter((node) => has(node.name) || has(node.caption));
  return named.length ? named : nodes.filter(inGroup);
}

// Bring the network, the tables and the status line up to date with the controls.
function update() {
  const threshold = Number(byId("strength").value);
  const strong = edges.filter((edge) => Math.abs(edge.value) >= threshold);
  const found = searchResults();
  const matches = found && new Set(found);
  const chosen = selected ? new Set([selected]) : matches;
  const isListed = (edge) => !chosen || chosen.has(edge.source) || chosen.has(edge.target);
  const listed = strong.filter(isListed);
  const listedArrows = byId("show-lagged").checked ? arrows.filter((arrow) => Math.abs(arrow.value) >= threshold && isListed(arrow)) : [];
  const drawnArrows = listedArrows.slice(0, data.lagged?.most);
  const status = [`${formatCount(listed.length)} of ${formatCount(data.edgeCount)} edges`];
  if (selected) status.push(`at ${selected.name}`);
  else if (found) status.push(`${formatCount(found.length)} matching ${found.length === 1 ? "node" : "nodes"}`);
  if (listed.length > MAX_DRAWN) status.push(`the strongest ${formatCount(MAX_DRAWN)} are drawn`);
  if (edges.length < data.edgeCount) status.push(`this file holds the strongest ${formatCount(edges.length)}`);
  if (arrows.length) status.push(`${formatCount(drawnArrows.length)} of ${formatCount(arrows.length)} arrows`);
  byId("status").textContent = status.join(" · ");
  byId("threshold").textContent = formatDecimal(threshold, digits);
  showEdges(listed);
  showLagged?.(isListed);
  const drawnEdges = byId("show-edges").checked ? [...loadingEdges, ...strong] : [];
  network.show({ edges: drawnEdges, arrows: drawnArrows, matches, selected, factors: byId("show-factors").checked });
}

let selected = null;
fillAccount(data.account);
fillLegend();
fillFactors();
if (data.between) fillBetween(data.between);
if (data.bootstrap) fillBootstrap(data.bootstrap, nodes);
const showLagged = data.lagged && laggedTable();
byId("tests-hint").hidden = !data.tested;
byId("factor-switch").hidden = !loadingEdges.length;
const digits = Math.max(0, Math.min(20, 2 - Math.floor(Math.log10(strongest))));
const step = 10 ** -digits;
withContent(byId("strength"), { step: formatDecimal(step, digits), max: formatDecimal(strongest + step, digits) });
byId("strength").disabled = !edges.length && !arrows.length;
const showEdges = sortableTable(byId("edges"), edgeColumns(), "edges", 3);
const network = networkView(nodes, { ...data, strongest }, {
  onHover: tooltipOf(data.measure, edgeDetails),
  onSelect(node) {
    selected = node;
    update();
  },
});
byId("search").addEventListener("input", () => {
  selected = null;
  const found = searchResults() ?? [];
  network.reveal(found.flatMap((node) => [node, ...node.edges.flatMap(endsOf)]));
  update();
});
byId("strength").addEventListener("input", update);
for (const id of ["show-factors", "show-edges", "show-lagged"]) byId(id).addEventListener("change", update);
byId("zoom-in").addEventListener("click", () => network.zoom(1.5));
byId("zoom-out").addEventListener("click", () => network.zoom(1 / 1.5));
byId("reset").addEventListener("click", () => {
  [byId("search").value, byId("strength").value, selected] = ["", 0, null];
  network.reset();
  update();
});
update();
