// The live page. It polls live-status.js, and loads live-data.js when that names a new version.
const POLL_MS = 300;
// The status is written twice a second, so after this long a silence its writer is taken for dead.
const SILENCE_MS = 5000;
// An edge that came or went leaves a trace for this long, as in the style sheet.
const TRACE_MS = 4000;
// The variables of a new change, or of an alarm that has ended, stay lit for this long.
const LIT_MS = 8000;
// Edges bow by this share of their length, so that those along a row of nodes stay apart.
const BOW = 0.06;
// A graph is too young for its layout to last if it had at most this share of its edges at half its rows.
const YOUNG_SHARE = 0.8;
// Edges are thinner than in the report by this factor, since more of them cross between fixed places.
const THINNING = 1.5;
// Up to this many nodes, a young graph is drawn on a ring, which suits whatever edges come.
const MOST_ON_RING = 60;

const colors = JSON.parse(byId("data").textContent);
let status, graph, timeline, network, loadedVersion;
// When the status last changed, by this computer's clock, and whether the last poll found it.
let heardAt, isReachable;
// Nodes by caption, and edges by their ends. A node's object lasts, and so does its place.
let nodes = new Map();
let edges = new Map();
let [loadings, traces, selected, pinned] = [[], [], null, null];
// The latest alarm that has ended and the latest change, each with the time until which it is lit.
const recent = new Map([["alarm", null], ["change", null]]);
// The edges when the nodes were last placed, and for how many edges that layout was made.
let [placedEdges, placedCount] = [edges, 0];
// Whether the nodes may still move unasked. They never do once the user has used the picture.
let isSettling = true;

const nodeKey = (hidden, caption) => `${hidden} ${caption}`;

// Each data file is a script that calls `receive`. Resolves to its data, or to null on a failure.
function load(name) {
  return new Promise((resolve) => {
    const script = html("script", { src: `${name}?${Date.now()}` });
    const finish = () => {
      clearTimeout(timer);
      script.remove();
      resolve(script.received ?? null);
    };
    const timer = setTimeout(finish, 6 * SILENCE_MS);
    script.onload = script.onerror = finish;
    document.head.append(script);
  });
}

function receive(data) {
  document.currentScript.received = data;
}

async function poll() {
  try {
    const next = await load("live-status.js");
    isReachable = Boolean(next);
    if (!next || next.written === status?.written) return;
    // The writer's clock may differ from ours, so it dates only a status that was already there.
    heardAt = status ? Date.now() : Math.min(Date.now(), 1000 * next.written);
    status = next;
    const data = status.version && status.version !== loadedVersion && (await load("live-data.js"));
    if (data) {
      loadedVersion = next.version;
      takeTimeline(data.timeline);
      if (data.graph) takeGraph(data.graph);
    }
    const expired = [...recent].filter(([, lit]) => Date.now() > lit?.until);
    for (const [kind] of expired) recent.set(kind, null);
    if (data || expired.length) update();
    else if (timeline) drawTimeline(timeline, status.rows, pinned);
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

function formatAge(ms) {
  const seconds = Math.max(0, ms / 1000);
  const [size, unit] = [[86400, "day"], [3600, "hour"], [60, "minute"]].find(([size]) => seconds >= 2 * size) ?? [1, "second"];
  return seconds < 2 ? "just now" : `${counted(Math.floor(seconds / size), unit)} ago`;
}

// Say whether the stream is alive, when its last row came, and what it has given so far.
function showState() {
  if (!status) return;
  const silence = Date.now() - heardAt;
  const clock = new Date(1000 * status.lastRow).toLocaleTimeString();
  const age = formatAge(silence + 1000 * (status.written - status.lastRow));
  const lastRow = status.lastRow ? `last row at ${clock}, ${age}` : `no ${status.rows ? "new " : ""}row has come`;
  const lost = isReachable ? "Stopped: watch was killed, or is not responding" : "Stopped, or its files cannot be reached";
  const [kind, text] =
    status.stopped === "error" ? ["lost", "Stopped by an error"] : status.stopped ? ["ended", "Stopped"] : silence > SILENCE_MS ? ["lost", lost] : ["live", "Live"];
  withContent(byId("state"), { class: kind }).textContent = `${text} · ${lastRow}`;
  document.title = byId("title").textContent = `Network of ${status.source}`;
  const rank = [...nodes.values()].filter((node) => node.hidden).length;
  const sizes = graph ? [counted(graph.variableCount, "variable"), counted(graph.edgeCount, "edge")] : ["No graph yet"];
  byId("summary").textContent = [...sizes, rank && counted(rank, "hidden factor"), counted(status.rows, "row"), graph?.note].filter(Boolean).join(" · ");
}

function takeTimeline(next) {
  const known = new Set(timeline?.events.filter((event) => event.end !== null).map(eventKey));
  for (const event of timeline ? next.events : [])
    if (event.end !== null && !known.has(eventKey(event))) recent.set(event.kind, { key: eventKey(event), until: Date.now() + LIT_MS });
  timeline = next;
}

function takeGraph(next) {
  const listed = next.nodes.map(([hidden, caption, offered, group, color, marker]) => {
    const node = nodes.get(nodeKey(hidden, caption)) ?? { key: nodeKey(hidden, caption), hidden, caption, name: caption };
    const look = hidden ? { color: colors.factor, marker: "D" } : { color, marker };
    return Object.assign(node, look, { offered, group, edges: [], strength: 0 });
  });
  const toEdges = (rows, isLoading) =>
    rows.map(([i, j, value]) => {
      const edge = { source: listed[i], target: listed[j], value, isLoading, early: BOW, late: BOW };
      for (const node of endsOf(edge)) {
        node.edges.push(edge);
        node.strength += Math.abs(value);
      }
      return edge;
    });
  const before = edges;
  const keptCount = listed.filter((node) => node.home).length;
  edges = new Map(toEdges(next.edges, false).map((edge) => [JSON.stringify(endsOf(edge).map((node) => node.key)), edge]));
  loadings = toEdges(next.loadings, true);
  nodes = new Map(listed.map((node) => [node.key, node]));
  const isShown = (node) => nodes.get(node.key) === node;
  const lacking = (some, others) => [...some].filter(([key, edge]) => !others.has(key) && endsOf(edge).every(isShown)).map(([, edge]) => edge);
  const since = performance.now();
  if (graph) traces.push({ kind: "left", edges: lacking(before, edges), since }, { kind: "arrived", edges: lacking(edges, before), since });
  traces = traces.filter((trace) => trace.edges.length && since - trace.since < TRACE_MS);
  if (selected && !isShown(selected)) selected = null;
  graph = next;
  const isNew = 2 * keptCount < listed.length;
  for (const node of listed) node.home ??= node.hidden && !isNew ? freePlace(node) : node.offered;
  const scales = { strongest: THINNING * Math.abs(next.edges[0]?.[2] ?? 1), opacity: next.opacity };
  network ??= networkView(listed, { colors, discs: [], maxStretch: 2, ...scales }, { onHover: tooltipOf("partial correlation"), onSelect: select });
  network.replace(listed, scales);
  const [, earlierCount] = timeline.counts.findLast(([row]) => 2 * row <= status.rows) ?? timeline.counts[0];
  const isYoung = Math.min(earlierCount, next.layoutEdgeCount) <= YOUNG_SHARE * next.edgeCount;
  if (isNew || (isSettling && (!isYoung || placedCount < YOUNG_SHARE * next.layoutEdgeCount))) rearrange(isYoung && listed.length <= MOST_ON_RING);
  isSettling &&= isYoung && listed.length > MOST_ON_RING;
  fillLegend(listed);
}

// Move the nodes to the places that came with the graph, or the variables to a ring.
function rearrange(onRing) {
  const all = [...nodes.values()];
  const variables = all.filter((node) => !node.hidden);
  for (const node of all) node.home = onRing ? null : node.offered;
  variables.forEach((node, k) => (node.home ??= [Math.sin, Math.cos].map((f) => f((2 * Math.PI * k) / variables.length))));
  for (const node of all) node.home ??= freePlace(node);
  [placedEdges, placedCount] = [onRing ? new Map() : edges, graph.layoutEdgeCount];
  network.reset();
}

// A place for a new factor: the first with room, on a spiral from the middle of its variables.
function freePlace(factor) {
  const own = factor.edges.map((edge) => edge.source.home).filter(Boolean);
  const [x, y] = [0, 1].map((axis) => own.reduce((sum, home) => sum + home[axis], 0) / (own.length || 1));
  const others = [...nodes.values()].filter((node) => node.home);
  const room = Math.min(0.25, 1.2 / Math.sqrt(nodes.size));
  for (let k = 0; ; k++) {
    const [reach, angle] = [(room * Math.sqrt(k)) / 3, 2.4 * k];
    const place = [x + reach * Math.cos(angle), y + reach * Math.sin(angle)];
    if (others.every(({ home, hidden }) => Math.hypot(home[0] - place[0], home[1] - place[1]) > (hidden ? 2 : 1) * room)) return place;
  }
}

function fillLegend(listed) {
  byId("legend").replaceChildren();
  addLegendEntry("positive partial correlation", { ...LEGEND_LINE, stroke: colors.positive });
  addLegendEntry("negative", { ...LEGEND_LINE, stroke: colors.negative });
  addLegendEntry("just arrived", { d: "M-8 0H8", class: "arrived", style: "--width: 6px" });
  addLegendEntry("just gone", { ...LEGEND_LINE, class: "left" });
  if (loadings.length) {
    addLegendEntry("hidden factor", { d: markerPath("D", 5.5), fill: colors.factor });
    addLegendEntry("loading", { ...LEGEND_LINE, stroke: "gray", "stroke-width": 1, "stroke-dasharray": "4 3" });
  }
  for (const kind of ["change", "alarm"]) addLegendEntry(kind, { d: markerPath("o", 5.5), class: `halo ${kind}` });
  const groups = new Map(listed.filter((node) => node.group && !node.hidden).map((node) => [node.group, node]));
  for (const name of [...groups.keys()].sort(new Intl.Collator("en", { numeric: true }).compare).slice(0, 24))
    addLegendEntry(name, { d: markerPath(groups.get(name).marker, 5.5), fill: groups.get(name).color, stroke: "gray" });
  byId("factor-switch").hidden = !loadings.length;
}

function select(node) {
  selected = node;
  update();
}

// The nodes whose name matches the search box, or else whose group does; null if it is empty.
function searchResults() {
  const query = byId("search").value.trim().toLowerCase();
  const having = (key) => [...nodes.values()].filter((node) => node[key].toLowerCase().includes(query));
  return query ? (having("name").length ? having("name") : having("group")) : null;
}

// Bring the network, the timeline and the lines of text up to date with the data and the controls.
function update() {
  if (!timeline) return;
  const withKey = (key) => timeline.events.find((event) => eventKey(event) === key);
  const lit = [...[...recent.values()].map((each) => withKey(each?.key)), timeline.events.findLast((event) => event.end === null), withKey(pinned)].filter(Boolean);
  byId("banner").hidden = !lit.length;
  if (lit.length) withContent(byId("banner"), { class: lit.at(-1).kind }).textContent = describeEvent(lit.at(-1));
  drawTimeline(timeline, status.rows, pinned);
  listEvents(timeline, pinned);
  showState();
  if (!network) return;
  const halos = new Map(lit.flatMap(({ kind, variables }) => variables.map((name) => [nodes.get(nodeKey(false, name)), kind])));
  halos.delete(undefined);
  const found = searchResults();
  const edgesAt = (node) => `${counted(node.edges.filter((edge) => !edge.isLoading).length, "edge")} at ${node.name}`;
  const cut = graph.edgeCount > MAX_DRAWN ? `The strongest ${formatCount(edges.size)} edges are drawn` : "";
  byId("status").textContent = selected ? edgesAt(selected) : found ? counted(found.length, "matching node") : cut;
  const unplaced = [...edges.keys()].filter((key) => !placedEdges.has(key));
  byId("rearrange").classList.toggle("suggested", 3 * unplaced.length > edges.size);
  const factors = byId("show-factors").checked;
  network.show({ edges: [...edges.values(), ...loadings], arrows: [], matches: found && new Set(found), selected, factors, halos, traces });
}

// Run `action` on a control's event, once there is a graph.
function onControl(id, type, action) {
  byId(id).addEventListener(type, (event) => {
    if (!network) return;
    isSettling = false;
    action(event);
    update();
  });
}

function pin({ target }) {
  const key = target.closest("[data-key]")?.dataset.key;
  pinned = key === pinned ? null : key;
}

onControl("search", "input", () => {
  selected = null;
  network.reveal((searchResults() ?? []).flatMap((node) => [node, ...node.edges.flatMap(endsOf)]));
});
onControl("zoom-in", "click", () => network.zoom(1.5));
onControl("zoom-out", "click", () => network.zoom(1 / 1.5));
onControl("rearrange", "click", () => rearrange(false));
onControl("reset", "click", () => {
  [byId("search").value, selected, pinned] = ["", null, null];
  network.reset();
});
onControl("timeline", "pointerdown", pin); // a mark may be redrawn before a click has ended
onControl("events", "click", pin);
byId("show-factors").addEventListener("change", update);
for (const type of ["pointerdown", "wheel"]) byId("network").addEventListener(type, () => (isSettling = false), { passive: true });
addEventListener("resize", update);
setInterval(showState, POLL_MS);
poll();
