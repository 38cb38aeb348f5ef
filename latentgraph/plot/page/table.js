// A table that sorts on a click, and builds only as many rows as have been asked for.
// A column has a title and key(row) to sort by; a column of numbers also has text(row) to show.
// `noun` names the rows in the caption. Returns the function that sets the rows.
function sortableTable(container, columns, noun, sortColumn = null) {
  const PAGE_SIZE = 200;
  const collator = new Intl.Collator(undefined, { numeric: true });
  const cellAttributes = (column) => (column.text ? { class: "number" } : {});
  const body = html("tbody");
  const caption = html("span");
  const moreButton = html("button", { class: "more" }, "Show more");
  let rows = [];
  let limit = PAGE_SIZE;
  let direction = -1;

  const headers = columns.map((column, k) => {
    const header = html("th", { scope: "col", ...cellAttributes(column) }, html("button", {}, column.title));
    header.addEventListener("click", () => {
      direction = sortColumn === k ? -direction : column.largestFirst ? -1 : 1;
      sortColumn = k;
      show(rows);
    });
    return header;
  });
  moreButton.addEventListener("click", () => {
    limit *= 3;
    render();
  });
  const table = html("table", {}, html("thead", {}, html("tr", {}, ...headers)), body);
  container.append(html("div", { class: "scroll" }, table), html("p", { class: "hint" }, caption, moreButton));

  function render() {
    const fragment = document.createDocumentFragment();
    for (const row of rows.slice(0, limit)) {
      const cells = columns.map((column) => html("td", cellAttributes(column), (column.text ?? column.key)(row)));
      fragment.append(html("tr", {}, ...cells));
    }
    body.replaceChildren(fragment);
    moreButton.hidden = rows.length <= limit;
    caption.textContent = moreButton.hidden ? "" : `The first ${formatCount(limit)} of ${formatCount(rows.length)} ${noun}.`;
    if (!rows.length) caption.textContent = `No ${noun}.`;
  }

  function show(newRows) {
    rows = [...newRows];
    limit = PAGE_SIZE;
    headers.forEach((header) => header.removeAttribute("aria-sort"));
    if (sortColumn !== null) {
      const { key, text } = columns[sortColumn];
      const compare = text ? (a, b) => a - b : collator.compare;
      // Missing values go last in either direction.
      rows.sort((a, b) => (key(a) === null) - (key(b) === null) || direction * compare(key(a), key(b)));
      headers[sortColumn].setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    }
    render();
  }
  return show;
}
