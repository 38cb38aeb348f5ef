// Helpers that build elements and format numbers.
// Names reach the page only as text nodes and attribute values, never as markup.

const byId = (id) => document.getElementById(id);
const SVG = document.querySelector("svg").namespaceURI;

function withContent(element, attributes = {}, ...children) {
  for (const key in attributes) element.setAttribute(key, attributes[key]);
  element.append(...children);
  return element;
}

const html = (tag, ...content) => withContent(document.createElement(tag), ...content);
const svg = (tag, ...content) => withContent(document.createElementNS(SVG, tag), ...content);

const listItems = (lines) => lines.map((line) => html("li", {}, line));

// A legend entry is a small SVG path with these attributes, and its text.
const LEGEND_LINE = { d: "M-11 0H11", "stroke-width": 3 };
const addLegendEntry = (text, attributes) =>
  byId("legend").append(html("span", {}, svg("svg", { viewBox: "-11 -7 22 14" }, svg("path", attributes)), text));

const formatCount = (count) => count.toLocaleString("en");
const counted = (count, noun) => `${formatCount(count)} ${noun}${count === 1 ? "" : "s"}`;
const formatDecimal = (value, digits = 3) => (value === null ? "n/a" : value.toFixed(digits));
const formatQValue = ({ q }) => (q !== null && q < 0.001 ? (q ? q.toExponential(1) : "< 1e-300") : formatDecimal(q));

// The SVG path of a node of radius r, for one of matplotlib's marker codes.
function markerPath(marker, r) {
  const corners = { s: 4, D: 4, p: 5, h: 6 }[marker];
  if (!corners) return `M${-r} 0a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0Z`;
  const points = Array.from({ length: corners }, (_, k) => {
    const angle = (2 * Math.PI * (k + (marker === "s" ? 0.5 : 0))) / corners;
    return `${1.15 * r * Math.sin(angle)} ${-1.15 * r * Math.cos(angle)}`;
  });
  return `M${points.join("L")}Z`;
}
