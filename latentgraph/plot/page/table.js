// A table that sorts on a click, and builds only as many rows as have been asked for.
// A column has a title, key(row) to sort by, and for numbers text(row) to show.
// Returns the function that sets its rows.
function sortableTable(container, columns, noun, sorted = null) {
  const PAGE = 200;
  const collator = new Intl.Collator(undefined, { numeric: true });
  const kind = (column) => (column.text ? { class: "number" } : {});
  const body = html("tbody");
  const count = html("span");
  const more = html("button", { class: "more" }, "Show more");
  let rows = [];
  let limit = PAGE;
  let direction = -1;

  const headers = columns.map((column, k) => {
    const header = html("th", { scope: "col", ...kind(column) }, html("button", {}, column.title));
    header.addEventListener("click", () => {
      direction = sorted === k ? -direction : column.largestFirst ? -1 : 1;
      sorted = k;
      show(rows);
    });
    return header;
  });
  more.addEventListener("click", () => {
    limit *= 3;
    render();
  });
  const table = html("table", {}, html("thead", {}, html("tr", {}, ...headers)), body);
  container.append(html("div", { class: "scroll" }, table), html("p", { class: "hint" }, count, more));

  function render() {
    const fragment = document.createDocumentFragment();
    for (const row of rows.slice(0, limit)) {
      const cells = columns.map((column) => html("td", kind(column), (column.text ?? column.key)(row)));
      fragment.append(html("tr", {}, ...cells));
    }
    body.replaceChildren(fragment);
    more.hidden = rows.length <= limit;
    count.textContent = more.hidden ? "" : `The first ${whole(limit)} of ${whole(rows.length)} ${noun}.`;
    if (!rows.length) count.textContent = `No ${noun}.`;
  }

  function show(newRows) {
    rows = [...newRows];
    limit = PAGE;
    headers.forEach((header) => header.removeAttribute("aria-sort"));
    if (sorted !== null) {
      const { key, text } = columns[sorted];
      const compare = text ? (a, b) => a - b : collator.compare;
      // Missing values go last in either direction.
      rows.sort((a, b) => (key(a) === null) - (key(b) === null) || direction * compare(key(a), key(b)));
      headers[sorted].setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    }
    render();
  }
  return show;
}
