// Reads the embedded data, fills the page, and connects the controls to the network and table.
const data = JSON.parse(byId("data").textContent);
const { colors } = data;
const nodes = data.nodes.map((node, i) => {
  const [group, color, marker] = data.groups[data.member[i]] ?? ["", "#eceef0", "o"];
  const look = node.hidden ? { color: colors.factor, marker: "D" } : { color, marker };
  return { ...node, ...look, index: i, group, home: data.points[i], edges: [], strength: 0 };
});
const [edges, links] = [data.edges, data.links].map((rows) =>
  rows.map(([i, j, value, early, late, low, high, q]) => {
    const edge = { source: nodes[i], target: nodes[j], value, early, late, low, high, q, link: rows === data.links };
    for (const node of [edge.source, edge.target]) {
      node.edges.push(edge);
      node.strength += Math.abs(value);
    }
    return edge;
  }),
);
const strongest = Math.abs(edges[0]?.value ?? 1);
const signColor = (value) => (value > 0 ? colors.positive : colors.negative);
const interval = (edge) => `${decimal(edge.low)} to ${decimal(edge.high)}`;
const qValue = ({ q }) => (q !== null && q < 0.001 ? (q ? q.toExponential(1) : "< 1e-300") : decimal(q));

function fillAccount({ title, summary, warnings, sections }) {
  const items = (lines) => lines.map((line) => html("li", {}, line));
  document.title = byId("title").textContent = title;
  byId("summary").textContent = summary.join(" · ");
  byId("warnings").append(...items(warnings.slice(0, 3)));
  if (warnings.length > 3) byId("warnings").append(...items(["There are more warnings at the end."]));
  byId("warnings").hidden = !warnings.length;
  for (const [heading, lines] of sections)
    byId("account").append(html("h2", {}, heading), html("ul", {}, ...items(lines)));
}

function fillLegend() {
  const add = (text, attributes) =>
    byId("legend").append(html("span", {}, svg("svg", { viewBox: "-11 -7 22 14" }, svg("path", attributes)), text));
  const line = { d: "M-11 0H11", "stroke-width": 3 };
  add(`positive ${data.measure}`, { ...line, stroke: colors.positive });
  add("negative", { ...line, stroke: colors.negative });
  if (links.length) {
    add("a factor's strongest loadings", { ...line, stroke: "gray", "stroke-width": 1, "stroke-dasharray": "4 3" });
    add("hidden factor", { d: outline("D", 5.5), fill: colors.factor });
  }
  const groups = data.groups.slice(0, data.detected ? 12 : 48);
  for (const [name, fill, marker] of groups) add(name, { d: outline(marker, 5.5), fill, stroke: "gray" });
  if (groups.length < data.groups.length)
    byId("legend").append(html("span", {}, `and ${data.groups.length - groups.length} more`));
}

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
        html("span", { class: "number" }, decimal(key(node), 2))),
    );
    const heading = html("h3", {}, `${factor.caption}: ${decimal(100 * explained[k], 1)}% of the variance`);
    const related = factors
      .map((other, m) => [other.caption, correlations[k][m]])
      .filter(([, r], m) => m !== k && Math.abs(r) >= 0.2)
      .sort((a, b) => Math.abs(b[1]) - Math.abs(a[1]))
      .slice(0, 3)
      .map(([caption, r]) => `${caption} (${decimal(r, 2)})`);
    const note = html("p", { class: "hint" }, related.length ? `Correlates most with ${related.join(", ")}.` : "");
    const style = factor.group ? `border-top: 4px solid ${data.groups[data.member[factor.index]][1]}` : "";
    byId("factor-cards").append(html("div", { class: "card", style }, heading, ...bars, note));
    columns.push({ title: factor.caption, key, text: (node) => decimal(key(node)), largestFirst: true });
  });
  sortableTable(byId("loadings"), columns, "variables")(variables);
}

function edgeColumns() {
  const measure = data.measure[0].toUpperCase() + data.measure.slice(1);
  const size = (edge) => Math.abs(edge.value);
  const columns = [
    { title: "Source", key: (edge) => edge.source.name },
    { title: "Target", key: (edge) => edge.target.name },
    { title: measure, key: (edge) => edge.value, text: (edge) => decimal(edge.value) },
    { title: "Strength", key: size, text: (edge) => decimal(size(edge)), largestFirst: true },
  ];
  if (data.tested)
    columns.push(
      { title: "95% interval", key: (edge) => edge.low, text: interval },
      { title: "q-value", key: (edge) => edge.q, text: qValue },
    );
  return columns;
}

function showTooltip(node, edge, x, y) {
  const tooltip = byId("tooltip");
  tooltip.hidden = !node && !edge;
  if (tooltip.hidden) return;
  const pair = (left, right) => html("div", { class: "pair" }, html("span", {}, left), html("span", {}, right));
  if (node) {
    const others = node.edges.map((e) => pair((e.source === node ? e.target : e.source).name, decimal(e.value)));
    const rest = others.length > 8 ? `and ${whole(others.length - 8)} more` : others.length ? "" : "no edges";
    tooltip.replaceChildren(html("b", {}, node.name), html("div", { class: "hint" }, node.group), ...others.slice(0, 8), rest);
  } else {
    const title = html("b", {}, `${edge.source.name} – ${edge.target.name}`);
    tooltip.replaceChildren(title, pair(edge.link ? "loading" : data.measure, decimal(edge.value)));
    if (data.tested && !edge.link) tooltip.append(pair("95% interval", interval(edge)), pair("q-value", qValue(edge)));
  }
  const { clientWidth, clientHeight } = byId("network");
  const left = x + 16 + tooltip.offsetWidth > clientWidth ? x - 16 - tooltip.offsetWidth : x + 16;
  tooltip.style.left = `${Math.max(0, left)}px`;
  tooltip.style.top = `${Math.max(0, Math.min(y + 12, clientHeight - tooltip.offsetHeight))}px`;
}

function searchResults() {
  const query = byId("search").value.trim().toLowerCase();
  if (!query) return null;
  const has = (text) => text.toLowerCase().includes(query);
  // Detected communities match only in full, or "m" would find every one of them.
  const inGroup = (node) => (data.detected ? node.group === query : has(node.group));
  const named = nodes.filter((node) => has(node.name) || has(node.caption));
  return named.length ? named : nodes.filter(inGroup);
}

function update() {
  const threshold = Number(byId("strength").value);
  const strong = edges.filter((edge) => Math.abs(edge.value) >= threshold);
  const found = searchResults();
  const matches = found && new Set(found);
  const chosen = selected ? new Set([selected]) : matches;
  const listed = chosen ? strong.filter((edge) => chosen.has(edge.source) || chosen.has(edge.target)) : strong;
  const status = [`${whole(listed.length)} of ${whole(data.edgeCount)} edges`];
  if (selected) status.push(`at ${selected.name}`);
  else if (found) status.push(`${whole(found.length)} matching ${found.length === 1 ? "node" : "nodes"}`);
  if (listed.length > MAX_DRAWN) status.push(`the strongest ${whole(MAX_DRAWN)} are drawn`);
  if (edges.length < data.edgeCount) status.push(`this file holds the strongest ${whole(edges.length)}`);
  byId("status").textContent = status.join(" · ");
  byId("threshold").textContent = decimal(threshold, digits);
  showEdges(listed);
  network.show({ edges: [...links, ...strong], matches, selected, factors: byId("show-factors").checked });
}

let selected = null;
fillAccount(data.account);
fillLegend();
fillFactors();
byId("tests-hint").hidden = !data.tested;
byId("factor-switch").hidden = !links.length;
const digits = Math.max(0, Math.min(20, 2 - Math.floor(Math.log10(strongest))));
const step = 10 ** -digits;
withAttributes(byId("strength"), { step: decimal(step, digits), max: decimal(strongest + step, digits) });
byId("strength").disabled = !edges.length;
const showEdges = sortableTable(byId("edges"), edgeColumns(), "edges", 3);
const network = networkView(nodes, { ...data, strongest }, {
  onHover: showTooltip,
  onSelect(node) {
    selected = node;
    update();
  },
});
byId("search").addEventListener("input", () => {
  selected = null;
  const found = searchResults() ?? [];
  network.reveal(found.flatMap((node) => [node, ...node.edges.flatMap((edge) => [edge.source, edge.target])]));
  update();
});
byId("strength").addEventListener("input", update);
byId("show-factors").addEventListener("change", update);
byId("zoom-in").addEventListener("click", () => network.zoom(1.5));
byId("zoom-out").addEventListener("click", () => network.zoom(1 / 1.5));
byId("reset").addEventListener("click", () => {
  [byId("search").value, byId("strength").value, selected] = ["", 0, null];
  network.reset();
  update();
});
update();
