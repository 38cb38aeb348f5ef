// Small helpers. Names reach the page only as text nodes and attribute values, never as markup.

const byId = (id) => document.getElementById(id);
const SVG = document.querySelector("svg").namespaceURI;

function withAttributes(element, attributes) {
  for (const key in attributes) element.setAttribute(key, attributes[key]);
  return element;
}

function html(tag, attributes = {}, ...children) {
  const element = withAttributes(document.createElement(tag), attributes);
  element.append(...children);
  return element;
}

function svg(tag, attributes = {}, ...children) {
  const element = withAttributes(document.createElementNS(SVG, tag), attributes);
  element.append(...children);
  return element;
}

const listItems = (lines) => lines.map((line) => html("li", {}, line));

// An entry of the legend.
const KEY_LINE = { d: "M-11 0H11", "stroke-width": 3 };
const addKey = (text, attributes) =>
  byId("legend").append(html("span", {}, svg("svg", { viewBox: "-11 -7 22 14" }, svg("path", attributes)), text));

const whole = (count) => count.toLocaleString("en");
const decimal = (value, digits = 3) => (value === null ? "n/a" : value.toFixed(digits));
const qValue = ({ q }) => (q !== null && q < 0.001 ? (q ? q.toExponential(1) : "< 1e-300") : decimal(q));

// The outline of a node, for matplotlib's marker codes.
function outline(marker, r) {
  const corners = { s: 4, D: 4, p: 5, h: 6 }[marker];
  if (!corners) return `M${-r} 0a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0Z`;
  const points = Array.from({ length: corners }, (_, k) => {
    const angle = (2 * Math.PI * (k + (marker === "s" ? 0.5 : 0))) / corners;
    return `${1.15 * r * Math.sin(angle)} ${-1.15 * r * Math.cos(angle)}`;
  });
  return `M${points.join("L")}Z`;
}
