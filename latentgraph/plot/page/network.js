// The interactive network. It is drawn in screen coordinates, so that zooming makes room for
// more names.
const MAX_DRAWN = 5000;
// Edges are drawn in this many widths, and those of one style share an SVG path, for speed.
const N_WIDTHS = 24;
// With more nodes than this in view, only the most important are named.
const CROWDED = 150;
const MAX_LABELS_IF_CROWDED = 60;

const endsOf = (edge) => [edge.source, edge.target];

// Returns the function that shows a node's or an edge's tooltip at a point, or hides it.
function tooltipOf(measure, edgeDetails = () => []) {
  const tooltip = byId("tooltip");
  const pair = (left, right) => html("div", { class: "pair" }, html("span", {}, left), html("span", {}, right));
  return (node, edge, x, y) => {
    tooltip.hidden = !node && !edge;
    if (tooltip.hidden) return;
    if (node) {
      const others = node.edges.map((e) => pair((e.source === node ? e.target : e.source).name, formatDecimal(e.value)));
      const rest = others.length > 8 ? `and ${formatCount(others.length - 8)} more` : others.length ? "" : "no edges";
      tooltip.replaceChildren(html("b", {}, node.name), html("div", { class: "hint" }, node.group), ...others.slice(0, 8), rest);
    } else {
      const title = html("b", {}, `${edge.source.name} – ${edge.target.name}`);
      const details = edge.isLoading ? [] : edgeDetails(edge).map((line) => pair(...line));
      tooltip.replaceChildren(title, pair(edge.isLoading ? "loading" : measure, formatDecimal(edge.value)), ...details);
    }
    const { clientWidth, clientHeight } = byId("network");
    const left = x + 16 + tooltip.offsetWidth > clientWidth ? x - 16 - tooltip.offsetWidth : x + 16;
    tooltip.style.left = `${Math.max(0, left)}px`;
    tooltip.style.top = `${Math.max(0, Math.min(y + 12, clientHeight - tooltip.offsetHeight))}px`;
  };
}

// A node has layout coordinates x and y, and screen coordinates left and top.
// Returns the functions by which the page's controls change the view.
function networkView(nodes, { colors, strongest, discs, lagged, opacity, maxStretch = 1.4 }, { onHover, onSelect }) {
  const stage = byId("network");
  const [discLayer, markLayer, edgeLayer, nodeLayer, labelLayer] = [0, 1, 2, 3, 4].map(() => stage.appendChild(svg("g")));
  const textMeasurer = document.createElement("canvas").getContext("2d");
  textMeasurer.font = "12px system-ui, sans-serif";
  let state = { edges: [], arrows: [], matches: null, selected: null, factors: true };
  let view, stretch, initialScale, hovered, drag, pendingFrame, shownRadius, byImportance;
  let drawn = [];

  // Give each node an element and a label. Those that have them keep them, and keep their places.
  function adoptNodes() {
    for (const node of nodes.filter((each) => !each.element)) {
      const letters = [...node.caption];
      node.label = letters.length > 44 ? [...letters.slice(0, 26), "…", ...letters.slice(-17)].join("") : node.caption;
      node.width = textMeasurer.measureText(node.label).width;
      node.element = nodeLayer.appendChild(svg("path", { class: "node" }));
      sendHome(node);
    }
    for (const node of nodes) node.element.setAttribute("fill", node.color);
    byImportance = [...nodes].sort((a, b) => b.hidden - a.hidden || b.strength - a.strength);
    shownRadius = null;
  }

  const sendHome = (node) => ([node.x, node.y] = [stretch * node.home[0], node.home[1]]);

  discs.forEach((members, k) => members.forEach((i) => (nodes[i].disc = k)));

  const visible = (node) => state.factors || !node.hidden;
  const baseRadius = () => Math.max(2.2, Math.min(12, (0.36 * view.scale) / Math.sqrt(nodes.length)));
  const radius = (node) => (node.hidden ? Math.max(8, 1.3 * shownRadius) : shownRadius);

  // Centre the view on these nodes, and zoom until they fill it.
  function fitView(group, largest = Infinity) {
    const range = (key) => {
      const values = group.map((node) => node[key]).sort((a, b) => a - b);
      return [(values[0] + values.at(-1)) / 2, values.at(-1) - values[0] || 1e-9];
    };
    const [[x, width], [y, height]] = [range("x"), range("y")];
    const fits = Math.min((0.8 * stage.clientWidth) / width, (stage.clientHeight - (discs.length ? 100 : 60)) / height);
    view = { x, y, scale: Math.max(1e-9, Math.min(fits, largest)) };
    redraw();
  }

  function reset() {
    // Screens are wider than layouts, and some stretch makes room for names.
    stretch = Math.max(1, Math.min(maxStretch, (0.85 * stage.clientWidth) / stage.clientHeight));
    nodes.forEach(sendHome);
    fitView(nodes);
    initialScale = view.scale;
  }

  // On a large network, go to the nodes that were searched for.
  function reveal(group) {
    if (nodes.length > 100) fitView(group.length ? group : nodes, initialScale * Math.sqrt(nodes.length / 60));
  }

  // Zoom about the point that is dx and dy pixels from the centre.
  function zoom(factor, dx = 0, dy = 0) {
    const scale = Math.max(initialScale / 3, Math.min(initialScale * 100, view.scale * factor));
    const shift = 1 / view.scale - 1 / scale;
    view = { x: view.x + dx * shift, y: view.y - dy * shift, scale };
    redraw();
  }

  // Draw at the next animation frame, once however often this is called.
  function redraw() {
    pendingFrame ||= requestAnimationFrame(draw);
  }

  // Draw everything. A hovered, selected or matching node is highlighted with its neighbours.
  function draw() {
    pendingFrame = null;
    const [width, height] = [stage.clientWidth, stage.clientHeight];
    const resized = shownRadius !== baseRadius();
    shownRadius = baseRadius();
    const focus = hovered ?? state.selected;
    const focused = focus ? new Set([focus]) : state.matches;
    const edges = state.edges.filter((edge) => visible(edge.source) && visible(edge.target));
    const touches = (edge) => focused.has(edge.source) || focused.has(edge.target);
    const highlighted = (focused ? edges.filter(touches) : edges).slice(0, MAX_DRAWN);
    const neighbours = focused && new Set([...focused, ...[...highlighted, ...state.arrows.filter(touches)].flatMap(endsOf)]);
    for (const node of nodes) {
      node.left = width / 2 + (node.x - view.x) * view.scale;
      node.top = height / 2 - (node.y - view.y) * view.scale;
      const { element } = node;
      element.setAttribute("transform", `translate(${node.left.toFixed(1)} ${node.top.toFixed(1)})`);
      if (resized) element.setAttribute("d", markerPath(node.marker, radius(node)));
      element.classList.toggle("faded", Boolean(neighbours) && !neighbours.has(node));
      element.classList.toggle("match", Boolean(focused?.has(node)));
      element.toggleAttribute("hidden", !visible(node));
    }
    discLayer.replaceChildren(...discs.map((members) => clusterDisc(members.map((i) => nodes[i]))));
    const backdrop = focused ? edges.slice(0, MAX_DRAWN).filter((edge) => !touches(edge)) : [];
    const arrows = state.arrows.toReversed().map((each) => arrow(each, !focused || touches(each)));
    edgeLayer.replaceChildren(...edgePaths(backdrop, 0.12), ...edgePaths(highlighted, focused ? 4 : 1), ...arrows);
    drawn = highlighted;
    const named = neighbours ? [...focused, ...byImportance.filter((n) => neighbours.has(n) && !focused.has(n))] : byImportance;
    const halos = state.halos ?? new Map();
    labelLayer.replaceChildren(...placeLabels([...new Set([...halos.keys(), ...named])].filter(visible), width, height));
    markLayer.replaceChildren(
      ...(state.traces ?? []).map(trace),
      ...[...halos].map(([node, kind]) => svg("circle", { class: `halo ${kind}`, cx: node.left, cy: node.top, r: 1.4 * radius(node) + 7 })),
    );
  }

  // Edges that came or went at the time `since`, which the style sheet fades from then on.
  function trace({ edges, kind, since }) {
    const style = `animation-delay: ${since - performance.now()}ms; --width: ${2 + 0.9 * shownRadius}px`;
    return svg("path", { class: `trace ${kind}`, style, d: edges.slice(0, MAX_DRAWN).map(edgePath).join("") });
  }

  // The shaded disc behind a cluster, which follows its nodes when they are dragged.
  function clusterDisc(members) {
    const middle = members.some((node) => node.hidden) ? members.filter((node) => node.hidden) : members;
    const [cx, cy] = ["left", "top"].map((key) => middle.reduce((sum, node) => sum + node[key], 0) / middle.length);
    const reach = Math.max(...members.map((node) => Math.hypot((node.left - cx) / stretch, node.top - cy)));
    const fills = new Set(members.filter((node) => !node.hidden).map((node) => node.color));
    const [ry, fill] = [reach + 1.8 * shownRadius, fills.size > 1 ? "#b8bec6" : [...fills][0]];
    return svg("ellipse", { cx, cy, rx: stretch * ry, ry, fill, "fill-opacity": 0.18 });
  }

  // The point at a share t of an edge's length, moved to its left by a share of that length.
  function pointOnEdge({ source: a, target: b }, t, aside) {
    const [dx, dy] = [b.left - a.left, b.top - a.top];
    return [a.left + t * dx + aside * dy * stretch, a.top + t * dy - (aside * dx) / stretch];
  }

  // The SVG path of an edge: a line, or a Bezier curve with the offsets `early` and `late`.
  function edgePath(edge) {
    const at = (t, aside) => pointOnEdge(edge, t, aside).map((value) => value.toFixed(1)).join(" ");
    const bend = edge.early || edge.late ? `C${at(1 / 3, edge.early)} ${at(2 / 3, edge.late)} ` : "L";
    return `M${at(0, 0)}${bend}${at(1, 0)}`;
  }

  // One SVG path for each style of edge, the weakest first. `emphasis` multiplies the opacity.
  function edgePaths(edges, emphasis) {
    const [opaqueAt, minOpacity, betweenDiscs] = opacity;
    const paths = new Map();
    for (const edge of edges) {
      const { value, isLoading } = edge;
      const level = isLoading ? 2 : Math.ceil((N_WIDTHS * Math.abs(value)) / strongest);
      const power = edge.source.disc === edge.target.disc ? 1 : betweenDiscs;
      const key = `${level} ${value > 0} ${isLoading} ${power}`;
      if (!paths.has(key)) paths.set(key, { size: level / N_WIDTHS, value, isLoading, power, d: "" });
      paths.get(key).d += edgePath(edge);
    }
    return [...paths.values()].sort((a, b) => a.size - b.size).map(({ size, value, isLoading, power, d }) =>
      svg("path", {
        d,
        class: "edge",
        stroke: value > 0 ? colors.positive : colors.negative,
        "stroke-width": Math.min(0.5, 0.1 * shownRadius) + size * (0.8 + 0.62 * shownRadius),
        "stroke-opacity": Math.min(1, emphasis * (isLoading ? 0.5 : Math.min(0.95, minOpacity + ((size * strongest) / opaqueAt) ** 2) ** power)),
        "stroke-dasharray": isLoading ? "4 4" : "none",
      }),
    );
  }

  // A lagged edge: a curved arrow whose head stops at the rim of the later variable.
  function arrow({ source: a, target: b, value }, highlighted) {
    const size = Math.abs(value) / strongest;
    const width = 0.8 + 0.35 * shownRadius * size;
    const [cx, cy] = [(a.left + b.left) / 2 - lagged.bow * (b.top - a.top), (a.top + b.top) / 2 + lagged.bow * (b.left - a.left)];
    const length = Math.hypot(b.left - cx, b.top - cy) || 1;
    const [ux, uy] = [(b.left - cx) / length, (b.top - cy) / length];
    const at = (back, aside) => `${b.left - (radius(b) + back) * ux - aside * uy} ${b.top - (radius(b) + back) * uy + aside * ux}`;
    const [head, half, color] = [8 + 2 * width, 2.5 + width, value > 0 ? colors.positive : colors.negative];
    return svg("g", { class: "arrow", opacity: highlighted ? 0.55 + 0.4 * size : 0.08 },
      svg("path", { d: `M${a.left} ${a.top}Q${cx} ${cy} ${at(head, 0)}`, fill: "none", stroke: color, "stroke-width": width }),
      svg("path", { d: `M${at(1, 0)}L${at(head, half)}L${at(head, -half)}Z`, fill: color }));
  }

  // Place the names greedily: each takes the first side of its node that is free on a coarse grid.
  function placeLabels(candidates, width, height) {
    const CELL = 4;
    const columns = Math.ceil(width / CELL) + 1;
    const taken = new Uint8Array(columns * (Math.ceil(height / CELL) + 1));
    const cells = (x, y, w, h) => {
      const found = [];
      for (let row = Math.round(y / CELL); row < Math.round((y + h) / CELL); row++)
        for (let column = Math.round(x / CELL); column < Math.round((x + w) / CELL); column++)
          found.push(row * columns + column);
      return found;
    };
    const inView = candidates.filter((n) => n.left > 0 && n.left < width && n.top > 0 && n.top < height);
    // In a crowded view no side is free of nodes, so the most important names may cover some.
    const crowded = inView.length > CROWDED;
    for (const node of crowded ? [] : inView) {
      const r = radius(node) - 1;
      for (const cell of cells(node.left - r, node.top - r, 2 * r, 2 * r)) taken[cell] = 1;
    }
    const texts = [];
    for (const node of inView) {
      if (crowded && texts.length >= MAX_LABELS_IF_CROWDED) break;
      const [r, w] = [radius(node) + 3, node.width];
      const sides = [[r, 0], [-r - w, 0]];
      const edgeBalance = node.edges.reduce((sum, e) => sum + Math.abs(e.value) * (e.source.x + e.target.x - 2 * node.x), 0);
      if (edgeBalance > 0) sides.reverse(); // prefer the side away from the node's edges
      for (const [dx, dy] of [...sides, [-w / 2, r + 7], [-w / 2, -r - 7]]) {
        const [x, y] = [node.left + dx, node.top + dy];
        if (x < 0 || x + w > width || y < 7 || y + 7 > height) continue;
        if (cells(x, y - 6, w, 12).some((cell) => taken[cell])) continue;
        const pad = crowded ? 22 : 2;
        for (const cell of cells(x - pad, y - 5 - pad, w + 2 * pad, 10 + 2 * pad)) taken[cell] = 1;
        texts.push(svg("text", { x, y }, node.label));
        break;
      }
    }
    return texts;
  }

  function pointerPosition(event) {
    const box = stage.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  // The item at the least distance, or null if none is within reach.
  function nearest(items, distance, reach) {
    let best = null;
    for (const item of items) {
      const d = distance(item);
      if (d < reach) [best, reach] = [item, d];
    }
    return best;
  }

  const nodeAt = (x, y) => nearest(nodes.filter(visible), (n) => Math.hypot(n.left - x, n.top - y) - radius(n), 3);
  const edgeAt = (x, y) =>
    nearest(drawn, (edge) => {
      const { source: a, target: b, early, late } = edge;
      const [dx, dy] = [b.left - a.left, b.top - a.top];
      const along = (((x - a.left) * dx) / stretch ** 2 + (y - a.top) * dy) / ((dx / stretch) ** 2 + dy * dy);
      const t = Math.max(0, Math.min(1, along));
      const [left, top] = pointOnEdge(edge, t, 3 * t * (1 - t) * ((1 - t) * early + t * late));
      return Math.hypot(left - x, top - y);
    }, 4);

  function hover(node, edge, x, y) {
    if (node !== hovered) redraw();
    hovered = node;
    onHover(node, edge, x, y);
  }

  stage.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    const at = pointerPosition(event);
    drag = { node: nodeAt(...at), start: at, last: at, moved: false };
    stage.setPointerCapture(event.pointerId);
  });
  stage.addEventListener("pointermove", (event) => {
    const [x, y] = pointerPosition(event);
    if (!drag) {
      const node = nodeAt(x, y);
      return hover(node, node ? null : edgeAt(x, y), x, y);
    }
    drag.moved ||= Math.hypot(x - drag.start[0], y - drag.start[1]) > 3;
    if (!drag.moved) return;
    const [moving, sign] = drag.node ? [drag.node, 1] : [view, -1];
    moving.x += (sign * (x - drag.last[0])) / view.scale;
    moving.y -= (sign * (y - drag.last[1])) / view.scale;
    drag.last = [x, y];
    onHover(null, null);
    redraw();
  });
  stage.addEventListener("pointerup", () => {
    if (drag && !drag.moved) onSelect(drag.node === state.selected ? null : drag.node);
    drag = null;
  });
  stage.addEventListener("pointercancel", () => (drag = null));
  stage.addEventListener("pointerleave", () => hover(null, null));
  stage.addEventListener("wheel", (event) => {
    event.preventDefault();
    const [x, y] = pointerPosition(event);
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    zoom(Math.exp(-pixels / 400), x - stage.clientWidth / 2, y - stage.clientHeight / 2);
  }, { passive: false });
  addEventListener("resize", () => {
    fitView(nodes);
    initialScale = view.scale;
  });

  reset();
  adoptNodes();
  return {
    reset,
    zoom,
    reveal,
    // Go on to a later state of the graph, without moving the view. Call `show` next.
    replace(later, scales) {
      const kept = new Set(later);
      for (const node of nodes) if (!kept.has(node)) node.element.remove();
      if (!kept.has(hovered)) hovered = null;
      nodes = later;
      ({ strongest, opacity } = scales);
      adoptNodes();
    },
    show(next) {
      state = next;
      cancelAnimationFrame(pendingFrame);
      draw();
    },
  };
}
