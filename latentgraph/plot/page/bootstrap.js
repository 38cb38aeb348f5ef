// What a bootstrap adds to the report: the centralities with their intervals, and the ranks.

// Rounds down, so that 100% means every resample.
const formatPercent = (share) => (share === null ? "n/a" : `${Math.floor(100 * share + 1e-6)}%`);

// A small picture of a value and its interval, on an axis that the whole column shares.
function intervalBar([value, lower, upper], [least, greatest]) {
  const x = (at) => 4 + (72 * (at - least)) / (greatest - least || 1);
  return svg("svg", { class: "interval", viewBox: "0 0 80 12", "aria-hidden": "true" },
    svg("path", { d: `M${x(lower)} 6H${x(upper)}` }), svg("circle", { cx: x(value), cy: 6, r: 2.5 }));
}

function fillBootstrap(result, nodes) {
  const columns = result.measures.map(({ title, rows }) => {
    const all = rows.flat();
    const range = [Math.min(...all), Math.max(...all)];
    const text = ({ index }) => {
      const [value, lower, upper] = rows[index].map((number) => formatDecimal(number, 2));
      return html("span", {}, `${value} (${lower} to ${upper})`, intervalBar(rows[index], range));
    };
    return { title, key: (node) => rows[node.index][0], text, largestFirst: true };
  });
  if (result.kept)
    columns.push({ title: "Keeps its factor", key: (node) => result.kept[node.index], text: (node) => formatPercent(result.kept[node.index]) });
  const show = sortableTable(byId("centrality"), [{ title: "Variable", key: (node) => node.name }, ...columns], "variables", 1);
  show(nodes.filter((node) => !node.hidden));
  byId("resampling").append(...listItems(result.account));
  byId("bootstrap").hidden = false;
}
