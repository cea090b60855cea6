// Starts the page, and follows its address: #unit=NAME opens a unit, anything else the overview.

const DATA = readJson(byId("data"));
const listing = DATA.listing && new Listing(DATA.listing);
const stationMap = byId("map") && new StationMap(byId("map"), DATA.atlas, listing);
const pageTitle = document.title;
let overviewScroll = 0;

function showView(view) {
  for (const part of document.querySelectorAll("[data-view]")) {
    part.hidden = Number(part.dataset.view) !== view;
  }
  for (const button of document.querySelectorAll("[data-switch]")) {
    button.setAttribute("aria-pressed", Number(button.dataset.switch) === view);
  }
  listing?.show(view);
  stationMap?.show(view);
}

// The unit's row of the table, for a unit that has no page of its own.
function rowFacts(row) {
  const facts = listing.columns
    .filter(({ kind, codes }) => kind !== "unit" && codes[row] >= 0)
    .map((column) =>
      html("div", {}, html("dt", {}, column.title), html("dd", {}, cellText(column, row))),
    );
  return html("dl", { class: "facts card" }, ...facts);
}

// The unit's page, or null if the report has none.
async function unitPage(unit) {
  const bundle = DATA.bundles?.findIndex((units) => units.includes(unit)) ?? -1;
  if (bundle < 0) return null;
  const page = html("template");
  // This markup comes from the templates, which have escaped all text in it.
  page.innerHTML = (await unpack(`bundle-${bundle}`))[DATA.bundles[bundle].indexOf(unit)];
  return page.content;
}

function pointTo(link, row) {
  link.hidden = row === undefined;
  if (!link.hidden) link.href = unitHash(listing.units[row]);
}

async function openUnit(unit) {
  const [row, address] = [listing.rowOf.get(unit), location.hash];
  const page = await unitPage(unit);
  if (address !== location.hash) return;
  if (!byId("overview").hidden) overviewScroll = scrollY;
  const name = listing.cell(row, "Name");
  const position = listing.rows.indexOf(row);
  document.title = `${name ?? unit} · dxq`;
  byId("unit-title").textContent = name ?? unit;
  byId("unit-id").textContent = name ? unit : "";
  byId("unit-page").replaceChildren(page ?? rowFacts(row));
  byId("unit-unplotted").hidden = Boolean(page) || !listing.cell(row, "headline");
  pointTo(byId("unit-back"), listing.rows[position - 1]);
  pointTo(byId("unit-on"), listing.rows[position + 1]);
  [byId("overview").hidden, byId("unit").hidden] = [true, false];
  mountCharts(byId("unit-page"));
  byId("unit-title").focus({ preventScroll: true });
  scrollTo(0, 0);
}

function closeUnit() {
  if (byId("unit").hidden) return;
  [byId("overview").hidden, byId("unit").hidden] = [false, true];
  document.title = pageTitle;
  const section = location.hash !== "#overview" && byId(location.hash.slice(1));
  if (section) section.scrollIntoView();
  else scrollTo(0, location.hash === "#top" ? 0 : overviewScroll);
}

function follow() {
  hideTip();
  const unit = new URLSearchParams(location.hash.slice(1)).get("unit");
  if (listing?.rowOf.has(unit)) openUnit(unit);
  else closeUnit();
}

async function showOnlyUnit(holder) {
  holder.append((await unitPage(listing.units[0])) ?? "");
  mountCharts(holder);
}

document.addEventListener("click", ({ target }) => {
  if (target.dataset.switch) showView(Number(target.dataset.switch));
  if (target.dataset.search) listing.search(target.dataset.search);
});
addEventListener("hashchange", follow);
addEventListener("scroll", hideTip);
showView(0);
mountCharts(byId("overview"));
if (byId("only-unit")) showOnlyUnit(byId("only-unit"));
follow();
