// Small helpers. Names reach the page only as text nodes and attribute values, never as markup.

const byId = (id) => document.getElementById(id);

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
  const namespace = byId("network").namespaceURI;
  const element = withAttributes(document.createElementNS(namespace, tag), attributes);
  element.append(...children);
  return element;
}

const whole = (count) => count.toLocaleString("en");
const decimal = (value, digits = 3) => (value === null ? "n/a" : value.toFixed(digits));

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
