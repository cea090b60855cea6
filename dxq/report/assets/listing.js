// The table of all units. A column holds its distinct labels in order, and per row a code into
// them, or -1 for none, so sorting compares codes and searching tests each label once.

const PAGE_ROWS = 100;

// A cell's text with its unit, or undefined if it is empty.
function cellText({ labels, codes, unit }, row) {
  const label = labels[codes[row]];
  return label && unit ? `${label} ${unit}` : label;
}

class Listing {
  constructor({ units, columns }) {
    this.units = units;
    this.rowOf = new Map(units.map((unit, row) => [unit, row]));
    this.table = byId("listing");
    const codes = units.map((_, row) => row);
    const title = this.table?.dataset.title;
    this.all = [{ title, kind: "unit", labels: units, codes }, ...columns];
    this.rows = codes;
    Object.assign(this, { view: 0, sorted: 0, direction: 1, start: 0 });
    if (!this.table) return;
    byId("search").addEventListener("input", () => this.arrange());
    byId("page-back").addEventListener("click", () => this.turn(-PAGE_ROWS));
    byId("page-on").addEventListener("click", () => this.turn(PAGE_ROWS));
  }

  get columns() {
    return this.all.filter((column) => (column.view ?? this.view) === this.view);
  }

  // The text of one cell, found by its column's kind or title.
  cell(row, name) {
    const column = this.columns.find(({ kind, title }) => kind === name || title === name);
    return column && cellText(column, row);
  }

  show(view) {
    this.view = view;
    if (!this.table) return;
    const heads = this.columns.map((column, position) => {
      const words = [html("button", {}, column.title), html("small", {}, column.unit ?? "")];
      const head = html("th", { scope: "col", class: column.kind }, ...words);
      head.addEventListener("click", () => this.sortBy(position));
      return head;
    });
    this.table.tHead.replaceChildren(html("tr", {}, ...heads));
    this.arrange();
  }

  search(words) {
    byId("search").value = words;
    this.arrange();
  }

  sortBy(position) {
    this.direction = position === this.sorted ? -this.direction : 1;
    this.sorted = position;
    this.arrange();
  }

  arrange() {
    const { codes } = this.columns[this.sorted];
    const missing = (row) => codes[row] < 0;
    this.rows = this.matches().sort(
      (a, b) => missing(a) - missing(b) || this.direction * (codes[a] - codes[b]),
    );
    this.table.tHead.querySelectorAll("th").forEach((head, position) => {
      const order = this.direction > 0 ? "ascending" : "descending";
      head.setAttribute("aria-sort", position === this.sorted ? order : "none");
    });
    this.start = 0;
    this.draw();
  }

  // The rows in which every word of the search occurs.
  matches() {
    const worded = this.columns.filter(({ kind }) => ["unit", "text", "notes"].includes(kind));
    let rows = [...this.units.keys()];
    for (const word of byId("search").value.toLowerCase().split(/\s+/).filter(Boolean)) {
      const hits = worded.map(({ labels }) => labels.map((x) => x.toLowerCase().includes(word)));
      rows = rows.filter((row) => worded.some(({ codes }, i) => hits[i][codes[row]]));
    }
    return rows;
  }

  turn(rows) {
    this.start += rows;
    this.draw();
  }

  draw() {
    const page = this.rows.slice(this.start, this.start + PAGE_ROWS);
    const end = this.start + page.length;
    const [first, last, total] = [this.start + 1, end, this.rows.length].map((number) =>
      number.toLocaleString("en"),
    );
    this.table.tBodies[0].replaceChildren(...page.map((row) => this.drawRow(row)));
    byId("shown").textContent = page.length ? `${first} to ${last} of ${total}` : "Nothing matches";
    this.table.parentElement.scrollTop = 0;
    byId("page-back").disabled = this.start === 0;
    byId("page-on").disabled = end === this.rows.length;
  }

  drawRow(row) {
    const href = unitHash(this.units[row]);
    const cells = this.columns.map(({ kind, labels, codes }) => {
      const text = labels[codes[row]] ?? "";
      if (kind === "unit") return html("td", { class: kind }, html("a", { href }, text));
      const status = kind === "notes" ? text.split(":")[0] : "";
      return html("td", { class: `${kind} ${status}`, title: text }, text);
    });
    const line = html("tr", {}, ...cells);
    line.addEventListener("click", (event) => {
      if (!event.target.closest("a") && getSelection().isCollapsed) location.hash = href;
    });
    return line;
  }
}
