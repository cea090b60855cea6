// A monitor's page. #unit=NAME&at=START opens a series, zoomed to the incident that starts then.

const [MINUTE, HOUR, DAY] = [6e4, 36e5, 864e5];
const TIME_STEPS = [1e3, 5e3, 15e3, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR]
  .concat([0.5, 1, 2, 7, 14, 28, 91, 182, 364, 1820].map((days) => days * DAY));
const MARGIN = { left: 58, right: 12, top: 10, bottom: 36 };

const stamp = (time) => new Date(time).toISOString().slice(0, 19).replace("T", " ");
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

function amount(value, units, digits = 4) {
  const power = Math.min(Math.max(Math.floor(Math.log10(Math.abs(value)) / 3), 0), 6);
  const short = (number) => String(Number(number.toPrecision(digits)));
  if (units === "bytes") return `${short(value / 1000 ** power)} ${" kMGTPE"[power].trim()}B`;
  return power < 2 ? short(value) : short(value / 1000 ** power) + " kMGTPE"[power];
}

// An axis from low to high: its ticks, and the share of its length at which a value lies.
function scale(low, high, isLog) {
  if (!(high > low)) [low, high] = isLog ? [low / 2, low * 2] : [low - 1, low + 1];
  const f = isLog ? Math.log10 : Number;
  const [from, span] = [f(low), f(high) - f(low)];
  const share = (value) => 0.03 + (0.94 * (f(isLog ? Math.max(value, low) : value) - from)) / span;
  const ticks = [];
  if (isLog && span > 0.8) {
    for (let power = Math.floor(from); power <= from + span; power += Math.ceil(span / 8)) {
      ticks.push(...(span > 3 ? [1] : [1, 2, 5]).map((factor) => factor * 10 ** power));
    }
  } else {
    const power = 10 ** Math.floor(Math.log10((high - low) / 6));
    const step = power * [1, 2, 5, 10].find((factor) => factor * power >= (high - low) / 6);
    for (let i = 0; i < 8; i++) ticks.push((Math.ceil(low / step) + i) * step);
  }
  return { share, ticks: ticks.filter((tick) => tick >= low && tick <= high) };
}

// Clear a canvas and draw its grid. Each axis has `share`, `ticks` and `text`.
function frame(canvas, across, up) {
  const [width, height, pen] = [canvas.clientWidth, canvas.clientHeight, canvas.getContext("2d")];
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  pen.scale(devicePixelRatio, devicePixelRatio);
  const [wide, tall] = [width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
  const x = (value) => MARGIN.left + wide * across.share(value);
  const y = (value) => MARGIN.top + tall * (1 - up.share(value));
  pen.font = `11.5px ${getComputedStyle(canvas).fontFamily}`;
  const fill = (name, alpha = 1) => Object.assign(pen, { fillStyle: colour(name), globalAlpha: alpha });
  fill("grid");
  for (const tick of up.ticks) pen.fillRect(MARGIN.left, y(tick), wide, 1);
  for (const tick of across.ticks) pen.fillRect(x(tick), MARGIN.top, 1, tall);
  fill("muted").textAlign = "right";
  for (const tick of up.ticks) pen.fillText(up.text(tick), MARGIN.left - 6, y(tick) + 4);
  pen.textAlign = "center";
  for (const tick of across.ticks) {
    if (x(tick) < width - 30) pen.fillText(across.text(tick), x(tick), height - 20);
  }
  pen.fillText(across.label, MARGIN.left + wide / 2, height - 3);
  pen.beginPath();
  pen.rect(MARGIN.left, 0, wide, MARGIN.top + tall);
  pen.clip();
  const dot = (left, top) => {
    pen.beginPath();
    pen.arc(left, top, 3.2, 0, 2 * Math.PI);
    pen.fill();
  };
  return { pen, x, y, fill, dot, tall };
}

function redrawOnChange(canvas, draw) {
  new ResizeObserver(() => canvas.clientWidth && draw()).observe(canvas);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);
}

class Timeline {
  constructor(title, series) {
    let time = 0;
    Object.assign(this, series, { times: series.steps.map((step) => (time += step)), spots: [] });
    this.canvas = html("canvas", { class: "drawing", role: "img", "aria-label": "Values and levels" });
    const button = (text, label, act) => {
      const made = html("button", { "aria-label": label }, text);
      made.addEventListener("click", act);
      return made;
    };
    const keys = ["value", "level", "alarm", "incident"].map((key) => html("span", { class: `key ${key}` }, key));
    const thinned = " The series is thinned to its highs and lows, but for its worst incidents; levels/ has every row.";
    this.element = html("div", { class: "card timeline" },
      html("div", { class: "heading" }, html("h3", {}, title),
        button("+", "Zoom in", () => this.zoom(0.5, 0.5)),
        button("−", "Zoom out", () => this.zoom(2, 0.5)),
        button("All", "Show all", () => this.view(-Infinity, Infinity))),
      this.canvas,
      html("p", {}, ...keys, " Scroll to zoom, drag to move.", this.thinned ? thinned : ""));
    this.listen();
    this.view(-Infinity, Infinity);
    redrawOnChange(this.canvas, () => this.draw());
  }

  listen() {
    const wide = () => this.canvas.clientWidth - MARGIN.left - MARGIN.right;
    this.canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(event.deltaY > 0 ? 1.3 : 1 / 1.3, (event.offsetX - MARGIN.left) / wide());
    }, { passive: false });
    this.canvas.addEventListener("pointerdown", (event) => (this.held = event.clientX));
    this.canvas.addEventListener("pointermove", (event) => {
      if (!event.buttons || this.held === undefined) return;
      const shift = ((this.held - event.clientX) / wide()) * (this.to - this.from);
      this.held = event.clientX;
      this.view(this.from + shift, this.to + shift);
    });
    pointAt(this.canvas, () => this.spots, ({ row }) => {
      const [value, level] = [this.values[row], this.levels[row]].map((each) =>
        each === null ? "none yet" : amount(each, this.units, 12));
      return { tip: `${stamp(this.times[row])}\nvalue ${value}\nlevel ${level}` };
    });
  }

  zoom(factor, share) {
    const [span, centre] = [this.to - this.from, this.from + share * (this.to - this.from)];
    const wanted = Math.max(span * factor, 1e4);
    this.view(centre - share * wanted, centre + (1 - share) * wanted);
  }

  // The incident, with enough around it to show what is normal.
  focus({ start, end }) {
    const row = Math.max(this.times.findIndex((time) => time >= start), 0);
    const room = Math.max(5 * (end - start), start - this.times[Math.max(row - 30, 0)], 3e4);
    this.view(start - room, end + room);
  }

  view(from, to) {
    const [first, last] = [this.times[0], this.times.at(-1)];
    const span = Math.max(Math.min(to - from, last - first), 1);
    this.from = Math.max(first, Math.min(from, last - span));
    this.to = this.from + span;
    Object.assign(this.canvas.dataset, { from: this.from, to: this.to });
    if (this.canvas.clientWidth) this.draw();
  }

  axes(rows) {
    const { from, to } = this;
    let [low, least, high] = [Infinity, Infinity, -Infinity];
    for (const value of rows.flatMap((row) => [this.values[row], this.levels[row], this.lower[row]])) {
      if (!Number.isFinite(value)) continue;
      [low, high] = [Math.min(low, value), Math.max(high, value)];
      if (value > 0) least = Math.min(least, value);
    }
    const isLog = low >= 0 && high > 30 * least;
    const up = scale(isLog ? Math.max(least, high / 1e8) : low, high, isLog);
    const step = TIME_STEPS.find((each) => (to - from) / each < this.canvas.clientWidth / 110) ?? to - from;
    const ticks = [];
    for (let tick = Math.ceil(from / step) * step; tick <= to; tick += step) ticks.push(tick);
    const text = (tick) => stamp(tick).slice(...(tick % DAY ? [11, step < MINUTE ? 19 : 16] : [0, 10]));
    return [
      { share: (time) => (time - from) / (to - from), ticks, text, label: `${stamp(from)} to ${stamp(to)}` },
      { ...up, text: (tick) => amount(tick, this.units, 10) },
    ];
  }

  draw() {
    const { times, from, to } = this;
    const rows = [...times.keys()].filter((row) => (times[row + 1] ?? to) >= from && (times[row - 1] ?? from) <= to);
    const { pen, x, y, fill, dot, tall } = frame(this.canvas, ...this.axes(rows));
    fill("bad", 0.16);
    for (const { start, end } of this.incidents) {
      pen.fillRect(x(start) - 1, MARGIN.top, x(end) - x(start) + 2, tall);
    }
    for (const [numbers, name] of [[this.values, "grey"], [this.levels, "blue"], [this.lower, "blue"]]) {
      Object.assign(pen, { strokeStyle: colour(name), globalAlpha: 1, lineJoin: "round" }).beginPath();
      for (const row of rows) if (Number.isFinite(numbers[row])) pen.lineTo(x(times[row]), y(numbers[row]));
      pen.stroke();
    }
    fill("bad");
    for (const row of this.alarms) dot(x(times[row]), y(this.values[row]));
    this.spots = rows.map((row) => ({ x: x(times[row]), y: y(this.values[row]), row }));
  }
}

function incidentTable(incidents) {
  if (!incidents.length) return html("p", { class: "empty" }, "There is no incident.");
  const row = (tag, cells) =>
    html("tr", {}, ...cells.map((cell, place) => html(tag, { class: place > 3 ? "number" : "" }, cell)));
  const rows = incidents.map(({ unit, start, end, ongoing, went, peak, level, rarity }) => {
    const link = (text) => html("a", { href: `${unitHash(unit)}&at=${start}` }, text);
    return row("td", [link(unit), link(stamp(start)), ongoing ? "ongoing" : stamp(end), went, peak, level, rarity]);
  });
  const head = row("th", ["Series", "Start", "End", "Went", "Peak", "Level", "Once in"]);
  const table = html("table", {}, html("thead", {}, head), html("tbody", {}, ...rows));
  return html("div", { class: "scroll incidents" }, table);
}

async function timelineOf(unit, title, start) {
  if (!DATA.drawn.includes(unit)) return null;
  const timeline = new Timeline(title, await unpack(`series-${DATA.drawn.indexOf(unit)}`));
  const incident = timeline.incidents.find((each) => each.start === start);
  if (incident) timeline.focus(incident);
  return timeline;
}

// In place of app.js's: this page's units are drawn here, not by the templates.
async function unitPage(unit) {
  const start = parseInt(new URLSearchParams(location.hash.slice(1)).get("at"));
  const timeline = await timelineOf(unit, "Values and levels", start);
  const hint = "This report does not draw this series. If it has values, dxq report DIR --unit NAME adds it.";
  const parts = timeline
    ? [timeline.element, html("div", { class: "card flush" }, incidentTable(timeline.incidents))]
    : [html("p", { class: "notice" }, hint)];
  return html("div", {}, rowFacts(listing.rowOf.get(unit)), ...parts);
}

function plotRates(canvas) {
  let spots = [];
  redrawOnChange(canvas, () => {
    const most = DATA.rates.reduce((high, [, expected, alarms]) => Math.max(high, expected, alarms), 4);
    // On a square-root scale, chance scatters large and small counts alike.
    const axis = { share: (count) => 0.02 + 0.92 * Math.sqrt(count / most), ticks: scale(0, most).ticks, text: amount };
    const { pen, x, y, fill, dot } = frame(canvas, { ...axis, label: "Expected alarms; observed ones are upwards" }, axis);
    fill("blue", 0.1).beginPath();
    for (const [expected, alarms] of [[0, 0], [2, 4], [4, 2]]) pen.lineTo(x(expected * most), y(alarms * most));
    pen.fill();
    Object.assign(pen, { strokeStyle: colour("grey"), globalAlpha: 1 }).beginPath();
    for (const count of [0, 2 * most]) pen.lineTo(x(count), y(count));
    pen.stroke();
    spots = DATA.rates.map(([unit, expected, alarms, isOff]) => {
      fill(isOff ? "bad" : "blue", 0.75);
      dot(x(expected), y(alarms));
      return { x: x(expected), y: y(alarms), unit, tip: `${unit}\n${alarms} alarms, ${expected} expected` };
    });
  });
  pointAt(canvas, () => spots);
}

async function feature({ unit, start }) {
  const timeline = await timelineOf(unit, start === undefined ? unit : `The worst incident: ${unit}`, start);
  if (timeline) byId("featured").append(timeline.element);
}

byId("ranked").append(incidentTable(DATA.incidents));
plotRates(byId("rate-plot"));
feature(DATA.incidents[0] ?? { unit: DATA.drawn[0] });
