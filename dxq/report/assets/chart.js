// Draws a chart as SVG. Python has worked out its content; only the pixels are decided here.

const LOOKS = readJson(byId("looks"));
const TICK_FONT = 11.5;
const ROW_HEIGHT = 18;
const ruler = document.createElement("canvas").getContext("2d");

function widest(texts) {
  ruler.font = `${TICK_FONT}px ${getComputedStyle(document.body).fontFamily}`;
  return Math.max(0, ...texts.map((text) => ruler.measureText(text).width));
}

function outline(corners, closed) {
  return corners.length ? `M${corners.join("L")}${closed ? "Z" : ""}` : "";
}

// `places` are [x, y] in pixels, and null where a line or an area breaks.
function markPath(mark, places) {
  const look = LOOKS.styles[mark.style];
  const round = (value) => value.toFixed(1);
  let shapes = [[]];
  if (look.kind === "points") {
    const corners = LOOKS.markers[mark.marker ?? look.marker];
    shapes = places.map(([x, y]) =>
      corners.map(([dx, dy]) => [round(x + dx * look.size), round(y - dy * look.size)]),
    );
  } else {
    for (const place of places) {
      if (place) shapes.at(-1).push(place.map(round));
      else shapes.push([]);
    }
  }
  const stroked = look.kind === "line";
  const path = svg("path", { d: shapes.map((shape) => outline(shape, !stroked)).join("") });
  const colour = `var(--${look.colour})`;
  Object.assign(path.style, {
    opacity: look.opacity,
    fill: stroked ? "none" : colour,
    stroke: stroked ? colour : look.halo ? "var(--paper)" : "none",
    strokeWidth: stroked ? look.size : 2,
    strokeDasharray: look.dash.join(" "),
  });
  return path;
}

function legend(marks) {
  const samples = {
    points: [[8, 7]],
    line: [[0, 7], [16, 7]],
    area: [[2, 2], [14, 2], [14, 12], [2, 12]],
  };
  const entries = marks.filter((mark) => mark.label).map((mark) => {
    const sample = markPath(mark, samples[LOOKS.styles[mark.style].kind]);
    return html("li", {}, svg("svg", { width: 16, height: 14 }, sample), mark.label);
  });
  return html("ul", { class: "legend" }, ...entries);
}

function layOut(chart, width) {
  const left = widest(chart.y.texts) + (chart.y.label ? 30 : 10);
  const across = width - left - 10;
  const crowding = ((widest(chart.x.texts) + 10) * chart.x.texts.length) / across;
  const upended = chart.x.named && crowding > 1;
  const down = chart.y.named
    ? Math.max(chart.y.texts.length * ROW_HEIGHT, 170)
    : Math.max(chart.x.named ? 180 : 240, Math.min(0.42 * width, chart.x.named ? 220 : 380));
  const top = 8;
  const below = (upended ? widest(chart.x.texts) + 12 : 22) + (chart.x.label ? 20 : 0);
  return {
    left, top, across, down, upended, width,
    height: top + down + below,
    stride: chart.x.named ? 1 : Math.ceil(crowding),
    x: (step) => left + (across * step) / chart.steps,
    y: (step) => top + down - (down * step) / chart.steps,
  };
}

function axes(chart, box) {
  const bottom = box.top + box.down;
  const text = (words, x, y, anchor, attributes = {}) =>
    svg("text", { x, y, dy: "0.35em", "text-anchor": anchor, ...attributes }, words);
  const upright = (x, y) => ({ transform: `rotate(-90 ${x} ${y})` });
  const rows = chart.y.at.map(box.y);
  const columns = chart.x.at.map(box.x);
  const grid = [
    ...rows.map((y) => `M${box.left},${y}h${box.across}`),
    ...(chart.x.named ? [] : columns.map((x) => `M${x},${box.top}V${bottom}`)),
  ];
  const xTick = (x, i) => {
    const words = chart.x.texts[i];
    if (box.upended) return text(words, x, bottom + 7, "end", upright(x, bottom + 7));
    return text(words, Math.min(x, box.width - widest([words]) / 2), bottom + 13, "middle");
  };
  // Where ticks must be left out, a power of ten is among those that stay.
  const kept = Math.max(0, chart.x.texts.findIndex((words) => /^[0.]*1[0,]*$/.test(words)));
  const middle = box.top + box.down / 2;
  return [
    svg("path", { class: "gridline", d: grid.join("") }),
    svg("path", { class: "baseline", d: `M${box.left},${bottom}h${box.across}` }),
    ...rows.map((y, i) => text(chart.y.texts[i], box.left - 8, y, "end")),
    ...columns.map(xTick).filter((_, i) => (i - kept) % box.stride === 0),
    text(chart.x.label, box.left + box.across / 2, box.height - 8, "middle", { class: "label" }),
    text(chart.y.label, 7, middle, "middle", { class: "label", ...upright(7, middle) }),
  ];
}

function plot(chart, width, title) {
  const box = layOut(chart, width);
  const [x, y, across, down] = [box.left, box.top, box.across, box.down];
  // A nested svg clips the lines and areas. Points on the edge are drawn whole, above it.
  const clipped = svg("svg", { x, y, width: across, height: down, viewBox: [x, y, across, down] });
  const drawing = svg("svg", { width, height: box.height, role: "img", "aria-label": title });
  drawing.setAttribute("font-size", TICK_FONT);
  drawing.append(...axes(chart, box), clipped);
  const spots = [];
  for (const mark of chart.marks) {
    const places = mark.x.map((step, i) =>
      step === null || mark.y[i] === null ? null : [box.x(step), box.y(mark.y[i])],
    );
    const layer = LOOKS.styles[mark.style].kind === "points" ? drawing : clipped;
    layer.append(markPath(mark, places));
    mark.tips?.forEach((tip, i) => {
      spots.push({ x: places[i][0], y: places[i][1], tip, unit: mark.units?.[i] });
    });
  }
  pointAt(drawing, () => spots);
  return drawing;
}

// Each chart is drawn when it gets a width, and again whenever that changes.
function mountCharts(root) {
  for (const figure of root.querySelectorAll("figure.chart")) {
    const chart = readJson(figure.querySelector("script"));
    const holder = html("div", { class: "plot" });
    figure.append(legend(chart.marks), holder);
    let drawnAt = 0;
    const draw = () => {
      const width = holder.clientWidth;
      if (!width || width === drawnAt) return;
      drawnAt = width;
      holder.replaceChildren(plot(chart, width, figure.querySelector("h3").textContent));
    };
    draw();
    new ResizeObserver(() => requestAnimationFrame(draw)).observe(holder);
  }
}
